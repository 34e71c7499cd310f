"""Keeping all the responses of one server within its upload."""

import asyncio
import time

_TURN_SECONDS = 0.02
"""One response's turn. Shorter ones are smoother and fairer, and cost more processor time."""
_CREDIT_SECONDS = 0.05
"""So much unused time may be made up for, or every late timer would lower the rate."""
_LEAST_PIECE = 1024


class Uplink:
    """Responses take turns in the order in which they ask, so a slow one leaves its share."""

    def __init__(self, bytes_per_second: int | None = None) -> None:
        self.bytes_per_second = bytes_per_second
        self._free_at = 0.0

    def piece_bytes(self, most: int) -> int:
        if self.bytes_per_second is None:
            return most
        return min(max(int(self.bytes_per_second * _TURN_SECONDS), _LEAST_PIECE), most)

    async def take(self, size: int) -> None:
        """Wait until so many bytes may leave."""
        if self.bytes_per_second is not None:
            now = time.monotonic()
            self._free_at = max(self._free_at, now - _CREDIT_SECONDS) + size / self.bytes_per_second
            if self._free_at > now:
                await asyncio.sleep(self._free_at - now)
