"""Reading the gateway's downloads, whose disk may fail or damage them."""

from collections.abc import Awaitable, Callable

from cdn_core.protocol.routes import MAX_FAILURES
from cdn_core.storage.blocks import DamagedError
from cdn_core.storage.fill import DiskError, Fill, FillReader
from cdn_core.storage.source import Piece, Source


class DownloadReader(FillReader):
    """A reader that finds a download damaged sees to it that the next one is given another."""

    def __init__(
        self, fill: Fill, on_damage: Callable[[], None], on_delivered: Callable[[], None]
    ) -> None:
        super().__init__(fill)
        self._on_damage, self._on_delivered = on_damage, on_delivered
        self._left = fill.stop - fill.start

    async def read(self, offset: int, most: int) -> memoryview:
        try:
            piece = await super().read(offset, most)
        except DamagedError:
            self._on_damage()
            raise
        self._left -= len(piece)
        if not self._left:
            self._on_delivered()
        return piece


class SliceReader(Source):
    """If the gateway's own disk fails, it opens the rest of the slice anew."""

    def __init__(self, source: Source, reopen: Callable[[int], Awaitable[Source]]) -> None:
        self._source, self._reopen, self._failures = source, reopen, 0

    async def read(self, offset: int, most: int) -> Piece:
        while True:
            try:
                return await self._source.read(offset, most)
            except (DamagedError, DiskError):
                self._failures += 1
                if self._failures >= MAX_FAILURES:
                    raise
            self._source.close()
            self._source = await self._reopen(offset)

    def close(self) -> None:
        self._source.close()
