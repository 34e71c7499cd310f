"""A budget that refills at a steady rate."""

from cdn_core import clock


class TokenBucket:
    """The bucket starts full, and may be overdrawn."""

    def __init__(self, per_second: float, most: float) -> None:
        self._per_second, self._most = per_second, most
        self._full_at = 0.0

    @property
    def level(self) -> float:
        return self._most - max(self._full_at - clock.monotonic(), 0) * self._per_second

    def take(self, amount: float) -> None:
        self._full_at = max(self._full_at, clock.monotonic()) + amount / self._per_second
