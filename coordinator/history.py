"""The last minutes of the counters, so that a dashboard opens with a past."""

import time
from collections import deque

from coordinator.counters import Counters

KEPT_SECONDS = 600


class History:
    def __init__(self) -> None:
        self.samples: deque[tuple[float, int, int, int]] = deque(maxlen=KEPT_SECONDS)
        """The time, and the totals of requests, losses and copies from the data center."""

    def note(self, counters: Counters) -> None:
        now = time.monotonic()
        if not self.samples or now >= self.samples[-1][0] + 1:
            self.samples.append((now, counters.requests, counters.losses, counters.origin_copies))
