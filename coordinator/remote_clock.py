"""Reading another process's clock."""

from collections import deque

from cdn_core.protocol.tickets import clock_ms


class RemoteClock:
    """Trusts the quickest of the recent round trips, since it leaves the least room for error."""

    def __init__(self) -> None:
        self.offset = 0.0
        self._samples: deque[tuple[float, float]] = deque(maxlen=16)

    def sample(self, asked_at: float, reading: float) -> None:
        now = clock_ms()
        self._samples.append((now - asked_at, reading - (asked_at + now) / 2))
        self.offset = min(self._samples)[1]
