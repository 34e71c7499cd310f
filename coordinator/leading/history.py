"""The last ten minutes of the counters, so that a dashboard's charts are full when it opens."""

from collections import deque

from cdn_core import clock
from coordinator.state.counters import Counters

KEPT_SECONDS = 600


class History:
    def __init__(self) -> None:
        self.samples: deque[tuple[float, ...]] = deque(maxlen=KEPT_SECONDS)
        """The time, and the totals of requests, losses, origin copies, bytes and origin bytes."""

    def note(self, counters: Counters) -> None:
        now = clock.monotonic()
        if not self.samples or now >= self.samples[-1][0] + 1:
            counts = counters.requests, counters.losses, counters.origin_copies
            self.samples.append((now, *counts, counters.bytes, counters.origin_bytes))
