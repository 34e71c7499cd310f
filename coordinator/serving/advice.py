"""Counting what is not stored, and telling the operator when that is most of the traffic."""

import json
from collections import deque
from typing import NamedTuple
from urllib.parse import unquote

from cdn_core import clock
from cdn_core.http_caching.storability import NotStored
from coordinator.state.counters import Counters

_MARK_SECONDS, _MARKS = 60, 5
"""The advice is about the last few minutes, so that it goes once its cause has."""
_LEAST_REQUESTS = 5
_SIGNED = 'query = "ignore", check_each = true'

_REMEDIES: dict[NotStored, tuple[str, str]] = {
    NotStored.AUTHORIZATION: ("the requests have an Authorization header", "check_each = true"),
    NotStored.COOKIE: ("the responses may depend on a cookie", 'cookies = "ignore"'),
    NotStored.SET_COOKIE: ("the responses set a cookie", 'cookies = "ignore"'),
    NotStored.PRIVATE: ("the origin marks them private", "check_each = true, store = true"),
    NotStored.NO_STORE: ("the origin marks them no-store", 'store = true, max_age = "1 h"'),
    NotStored.NO_LIFETIME: ("they have neither a lifetime nor a validator", 'max_age = "1 h"'),
    NotStored.QUERY: ("the same bytes are asked for under ever new queries", _SIGNED),
    NotStored.LONG_URL: ("their queries are too long for a cache key", _SIGNED),
}
"""The cause, and the keys of the rule that would help."""
_OTHERS = {
    NotStored.VARY: "the responses vary on * or on Authorization, so no two viewers may share one.",
    NotStored.REDIRECT: "the origin redirects. Name the target's host in"
    " catalog.follow_redirects_to, and the gateway will fetch and store the content.",
    NotStored.STATUS: "the origin answers with errors, or with another status than 200.",
    NotStored.NO_LENGTH: "the origin states no Content-Length. Have it send one.",
    NotStored.LONG_HEADERS: "the responses' headers are too long for a ticket.",
    NotStored.TOO_LARGE: "the contents fit on no edge. Give the edges more storage.",
    NotStored.NO_ROOM: "the gateway's temporary folder is full. Give it another in TMPDIR.",
    NotStored.RULE: "a rule says store = false.",
    NotStored.REQUEST: "the viewers ask for no-store.",
    NotStored.NO_LEADER: "neither Redis nor the data center confirms this leader.",
}


class _Mark(NamedTuple):
    at: float
    counters: Counters


class Advisor:
    def __init__(self, counters: Counters) -> None:
        self._counters = counters
        self._marks = deque([_Mark(clock.monotonic(), counters + Counters())], _MARKS)
        self._folders: dict[NotStored, str] = {}
        """For each reason, the top folder that holds all the paths that it has applied to."""

    def count(self, why: NotStored, spelled: str, sent_bytes: int) -> None:
        self._keep_marks()
        counters = self._counters
        for totals, amount in (
            (counters.not_stored_by_reason, 1),
            (counters.not_stored_bytes_by_reason, sent_bytes),
        ):
            totals[why.value] = totals.get(why, 0) + amount
        first, is_folder, _ = unquote(spelled.partition("?")[0]).partition("/")
        folder = f"/{first}/" if is_folder else "/"
        self._folders[why] = folder if self._folders.get(why, folder) == folder else "/"

    def advice(self) -> str | None:
        """Why most bytes have lately bypassed the cache, if they have, and what would help."""
        self._keep_marks()
        recent = self._counters - self._marks[0].counters
        requests, sizes = recent.not_stored_by_reason, recent.not_stored_bytes_by_reason
        # A redirect has hardly any bytes here, since its viewer gets them from elsewhere.
        redirects = requests.get(NotStored.REDIRECT, 0)
        if redirects >= _LEAST_REQUESTS and 2 * redirects > recent.requests:
            why = NotStored.REDIRECT
        elif sum(requests.values()) >= _LEAST_REQUESTS and 2 * sum(sizes.values()) > recent.bytes:
            why = NotStored(max(sizes, key=sizes.__getitem__))
        else:
            return None
        opening = f"Most bytes bypass the cache ({why}), because"
        if why in _OTHERS:
            return f"{opening} {_OTHERS[why]}"
        cause, keys = _REMEDIES[why]
        path = json.dumps(self._folders.get(why, "/") + "*")
        return (
            f"{opening} {cause}. If every viewer who may have such a path gets the same bytes,"
            f" add this to catalog.rules: {{path = {path}, {keys}}}"
        )

    def _keep_marks(self) -> None:
        now = clock.monotonic()
        if now > self._marks[-1].at + _MARK_SECONDS:
            self._marks.append(_Mark(now, self._counters + Counters()))
