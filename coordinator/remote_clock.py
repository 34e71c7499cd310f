"""Estimating the offset between this process's monotonic clock and another process's."""

from collections import deque

from cdn_core.protocol.tickets import clock_ms


class RemoteClock:
    """The offset comes from the quickest recent round trip, which has the least room for error."""

    def __init__(self) -> None:
        self.offset = 0.0
        self._samples: deque[tuple[float, float]] = deque(maxlen=16)

    def sample(self, asked_at: float, reading: float) -> None:
        now = clock_ms()
        self._samples.append((now - asked_at, reading - (asked_at + now) / 2))
        self.offset = min(self._samples)[1]
