"""Telling the operator what is wrong with a running cluster, once each time that it changes."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator

from cdn_core.errors import InputError
from edgecdn.live.cluster import LocalCluster

_STATS_SECONDS = 1
_ORIGIN_SECONDS = 5
"""Each check opens a connection to the origin, so it is made less often."""
_CAPS_SECONDS = 5
"""Each check asks every edge process."""
_ADVICE_SECONDS = 600
"""The same advice is not repeated within this time, even if it comes and goes."""
_UNANSWERED = OSError, InputError
"""A service that does not answer is the supervisor's to report."""


class Notices:
    def __init__(self, cluster: LocalCluster, tell: Callable[[str], None]) -> None:
        self._cluster, self._tell = cluster, tell
        self._has_origin = cluster.scenario.catalog.origin is not None
        self._origin_problem: str | None = None
        self._advice: str | None = None
        self._advised_at: dict[str, float] = {}
        self._set_aside: dict[str, str] = {}
        self._capped: dict[str, int] = {}
        self._is_over = threading.Event()

    def first_origin_problem(self) -> str | None:
        """Ask about the origin. The caller tells of the answer, and only changes are told later."""
        with contextlib.suppress(*_UNANSWERED):
            self._origin_problem = self._ask_about_origin()
        return self._origin_problem

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Watch from threads, since a silent origin or service can keep a question waiting."""
        watches = (
            (self.look_at_stats, _STATS_SECONDS),
            (self.look_at_origin, _ORIGIN_SECONDS),
            (self.look_at_caps, _CAPS_SECONDS),
        )
        for watch in watches:
            threading.Thread(target=self._repeat, args=watch, daemon=True).start()
        try:
            yield
        finally:
            self._is_over.set()

    def look_at_origin(self) -> None:
        problem = self._ask_about_origin()
        if problem and problem != self._origin_problem:
            self._say(f"warning: {problem}")
        elif self._origin_problem and not problem:
            self._say("The origin can be reached again, so the cluster is ready.")
        self._origin_problem = problem

    def look_at_stats(self) -> None:
        stats, now = self._cluster.call("/api/v1/stats"), time.monotonic()
        earlier, self._advice = self._advice, stats.get("advice")
        is_new = self._advice != earlier
        if self._advice and is_new and now > self._next_time_for(self._advice):
            self._advised_at[self._advice] = now
            self._say(f"note: {self._advice}")
        listed = dict(
            self._cluster.call("/dashboard/data")["set_aside"] if stats["set_aside"] else ()
        )
        for name, why in listed.items() - self._set_aside.items():
            self._say(f"warning: the edge {name} is set aside, and gets no viewers: {why}")
        if self._set_aside and not stats["set_aside"]:
            self._say("No edge is set aside any more.")
        self._set_aside = listed

    def look_at_caps(self) -> None:
        earlier, self._capped = self._capped, self._cluster.capped_edges()
        for name in sorted(self._capped.keys() - earlier.keys()):
            self._say(f"note: {name} has reached its monthly quota, and returns next month (UTC).")

    def _next_time_for(self, advice: str) -> float:
        return self._advised_at.get(advice, -math.inf) + _ADVICE_SECONDS

    def _ask_about_origin(self) -> str | None:
        if not self._has_origin:
            return None
        answer = self._cluster.call("/internal/origin", url=self._cluster.data_center_url)
        problem: str | None = answer["problem"]
        return problem

    def _repeat(self, look: Callable[[], None], seconds: float) -> None:
        while not self._is_over.wait(seconds):
            with contextlib.suppress(*_UNANSWERED):
                look()

    def _say(self, news: str) -> None:
        if not self._is_over.is_set():
            self._tell(news)
