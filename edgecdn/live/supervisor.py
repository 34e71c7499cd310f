"""Starting a local cluster's processes again when they stop."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NoReturn

from edgecdn.live.processes import Child

_POLL_SECONDS = 0.1
_FIRST_WAIT_SECONDS, _LONGEST_WAIT_SECONDS = 0.5, 30
"""The wait doubles with each stop, so that a process which keeps failing takes little time."""
_STEADY_SECONDS = 60
"""A process that has run for this long gets the first wait again."""


@dataclass
class _Restarts:
    started_at: float
    wait: float = 0
    due_at: float | None = None
    """When to start the child again, or None while it runs."""


class Supervisor:
    """It never gives up, because the other processes go on serving without the one that fails."""

    def __init__(self, children: Mapping[str, Child], tell: Callable[[str], None]) -> None:
        self._restarts = {child: _Restarts(time.monotonic()) for child in children.values()}
        self._tell = tell

    def run(self) -> NoReturn:
        """Call this in the main thread, since a child dies with the thread that has started it."""
        while True:
            time.sleep(_POLL_SECONDS)
            self.look(time.monotonic())

    def look(self, now: float) -> None:
        for child, restarts in self._restarts.items():
            if restarts.due_at is None:
                if child.process.poll() is not None:
                    self._schedule(child, child.why_stopped(), now)
            elif now >= restarts.due_at:
                restarts.started_at, restarts.due_at = now, None
                try:
                    child.start()
                except OSError as error:
                    self._schedule(child, f"it could not be started: {error}", now)

    def _schedule(self, child: Child, why: str, now: float) -> None:
        restarts = self._restarts[child]
        last = restarts.wait if now < restarts.started_at + _STEADY_SECONDS else 0
        restarts.wait = min(2 * last or _FIRST_WAIT_SECONDS, _LONGEST_WAIT_SECONDS)
        restarts.due_at = now + restarts.wait
        self._tell(f"warning: {child.name} stopped, and restarts in {restarts.wait:g} s: {why}")
