"""Keeping all the responses of one server within its upload."""

import asyncio

from cdn_core import clock

_TURN_SECONDS = 0.1
"""The longest turn of one response. Shorter turns are smoother, and cost more processor time."""
_ROUND_SECONDS = 1.0
"""Turns are shortened so that each response gets one about this often."""
_CREDIT_SECONDS = 0.05
"""So much unused time may be made up for, or every late timer would lower the rate."""
_LEAST_PIECE = 1024


class RateLimiter:
    """Responses take turns in the order in which they ask, so a slow viewer leaves its share."""

    def __init__(self, bytes_per_second: int) -> None:
        self.bytes_per_second = bytes_per_second
        self._free_at, self._waiting = 0.0, 0

    def piece_bytes(self) -> int:
        turn = min(_TURN_SECONDS, _ROUND_SECONDS / (self._waiting + 1))
        return max(int(self.bytes_per_second * turn), _LEAST_PIECE)

    def take_now(self, size: int) -> bool:
        """Count so many bytes as sent, unless they would have to wait."""
        now = clock.monotonic()
        free_at = max(self._free_at, now - _CREDIT_SECONDS) + size / self.bytes_per_second
        self._free_at = self._free_at if free_at > now else free_at
        return free_at <= now

    async def take(self, size: int) -> None:
        """Wait until so many bytes may leave."""
        now = clock.monotonic()
        self._free_at = max(self._free_at, now - _CREDIT_SECONDS) + size / self.bytes_per_second
        if self._free_at > now:
            self._waiting += 1
            try:
                await asyncio.sleep(self._free_at - now)
            finally:
                self._waiting -= 1
