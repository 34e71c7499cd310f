"""Admission control, which keeps a flood of requests from starving a service's own work.

Renewing the lock, answering a heartbeat and saving each take a few turns of the event loop, so the
turns must stay short. Only a few requests therefore begin in one turn, and the others queue. That
alone refuses nothing, and absorbs a burst. If a queue does not empty for a while, requests come
faster than they can be served, and those that have waited too long are shed with a 503.

Each kind of request has its own queue, and the queues take turns. So a flood of one kind delays
and sheds only that kind.
"""

import asyncio
import enum
from collections import deque
from typing import Protocol

from cdn_core import clock
from cdn_core.http_caching.errors import HttpError
from cdn_core.web.metrics import shed_requests
from cdn_core.web.open_file_limit import most_connections

_STARTS_PER_TURN = 32
"""The dearest request takes about a millisecond. More would lengthen a turn, and save little."""
_SHED_PER_TURN = 128
"""A refusal is cheap but not free, and a client may ask again at once."""
_BURST_SECONDS = 1.5
"""A queue sheds nothing until it has stood this long. Other services wait 2 s for an answer."""
_WAIT_SECONDS = 0.5
"""A queue that has stood for longer than a burst sheds the requests that are older."""
_SHORT_QUEUE = 512
"""So few requests are overdue only on a busy machine, which is no reason to refuse them."""
_LONGEST_TURN_SECONDS = 0.1
"""A longer turn counts as this long, so that a pause of the process is not taken for overload."""
_MAX_WAITING = 4096
"""So many requests may have begun and wait for their head, each with its memory and its calls."""

OVERLOADED = HttpError(
    503,
    "this server is overloaded",
    ("retry-after", "1"),
    # A Cache-Status tells other services that this is the viewer's answer, so none retries.
    ("cache-status", "edgecdn; detail=overloaded"),
)


class Kind(enum.Enum):
    NEW = enum.auto()
    """A viewer's first request, or a coordinator's lookup for it."""
    TICKETED = enum.auto()
    """A viewer who has been routed here, and for whom a stream may be reserved."""
    FROM_SERVICE = enum.auto()
    """A request of another service, which would turn elsewhere if it were refused."""
    HEALTH = enum.auto()
    API = enum.auto()


class Applicant(Protocol):
    """A request in a queue. Exactly one of its methods is called."""

    def admit(self) -> None: ...

    def shed(self) -> None: ...


class _Queue(deque[tuple[float, Applicant]]):
    """Requests with their times of arrival. A queue exists only while it has any."""

    def __init__(self, since: float) -> None:
        self.since = since


class Admission:
    """The admission control of one process."""

    def __init__(self) -> None:
        self.is_crowded = False
        """Whether clients wait for a connection, so that others should not keep theirs."""
        self.waiting: set[Applicant] = set()
        """The requests that have begun and have no head yet. Each removes itself."""
        self._most_waiting = min(_MAX_WAITING, most_connections())
        self._starts_left = _STARTS_PER_TURN
        self._queues: dict[Kind, _Queue] = {}
        self._now = self._turn_began = 0.0
        """`_now` is the queues' own clock, which leaves out pauses."""

    def take_start(self) -> bool:
        """Count a request that begins at once, or return False if it has to `queue`."""
        if not self._starts_left:
            return False
        self._starts_left -= 1
        if not self._starts_left:
            # Turns are noticed only from here on, so an ordinary request pays for no callback.
            self._turn_began = clock.monotonic()
            asyncio.get_running_loop().call_soon(self._next_turn)
        return True

    def queue(self, applicant: Applicant, kind: Kind) -> None:
        if kind not in self._queues:
            self._queues[kind] = _Queue(self._now)
        self._queues[kind].append((self._now, applicant))

    def take_place(self, applicant: Applicant) -> bool:
        """Count a request among the `waiting`, or as shed if there are too many of those."""
        if len(self.waiting) >= self._most_waiting:
            shed_requests["waiting"] += 1
            return False
        self.waiting.add(applicant)
        return True

    def _next_turn(self) -> None:
        earlier, self._turn_began = self._turn_began, clock.monotonic()
        self._now += min(self._turn_began - earlier, _LONGEST_TURN_SECONDS)
        try:
            for queue in self._queues.values():
                self._shed_overdue(queue)
            self._starts_left = self._start_queued()
        finally:
            if not self._starts_left:
                asyncio.get_running_loop().call_soon(self._next_turn)

    def _start_queued(self) -> int:
        """Return how many of this turn's starts are left."""
        starts = _STARTS_PER_TURN
        while starts and self._queues:
            # The first queue starts one request and goes to the back.
            queue = self._queues.pop(kind := next(iter(self._queues)))
            if len(queue) > 1:
                self._queues[kind] = queue
            starts -= 1
            queue.popleft()[1].admit()
        return starts

    def _shed_overdue(self, queue: _Queue) -> None:
        if self._now - queue.since > _BURST_SECONDS:
            for _ in range(min(_SHED_PER_TURN, len(queue) - _SHORT_QUEUE)):
                if self._now - queue[0][0] <= _WAIT_SECONDS:
                    break
                shed_requests["queue"] += 1
                queue.popleft()[1].shed()
