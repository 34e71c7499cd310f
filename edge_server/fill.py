"""One download into a file, which any number of readers can follow as it grows."""

import asyncio
from collections.abc import AsyncIterable

from cdn_core.protocol.contents import BLOCK_BYTES, DamagedError, Fingerprint
from cdn_core.protocol.files import OpenFile


class BrokenOffError(Exception):
    """The download stopped early. Nothing speaks against the bytes that did arrive."""


class Fill:
    """It knows no digest. Its owner checks `fingerprint` after `write`, and then calls `end`.

    The last block is withheld until then, so no reader can complete a body that is wrong.
    """

    def __init__(self, file: OpenFile) -> None:
        self.fingerprint = Fingerprint()
        self._file: OpenFile | None = file
        self.digest = ""
        """What its owner has since been told to expect, if the order had no digest."""
        self._error: BaseException | None = None
        self._changed = asyncio.Event()

    async def ready(self) -> OpenFile:
        """Raises OSError if the disk cannot take it, which is best known before a download."""
        assert self._file is not None
        await self._file.ready()
        return self._file

    async def write(self, body: AsyncIterable[bytes], most_bytes: int) -> None:
        file = await self.ready()
        async for piece in body:
            if self.fingerprint.size + len(piece) > most_bytes:
                raise DamagedError(f"the source sent more than {most_bytes:,} bytes")
            await asyncio.to_thread(file.append, piece)
            self.fingerprint.update(piece)
            self._wake_readers()

    def end(self, error: BaseException | None = None) -> None:
        """A DamagedError says that the bytes are wrong, and any other that some are missing."""
        self._error, self._file = error, None
        self._wake_readers()

    async def reach(self, block: int) -> None:
        """Wait until this block may be read from the file."""
        while not isinstance(self._error, DamagedError):
            if self.fingerprint.size > (block + 1) * BLOCK_BYTES:
                return
            if self._error is not None:
                raise BrokenOffError
            if self._file is None:
                return
            await self._changed.wait()
        raise DamagedError(str(self._error))

    def _wake_readers(self) -> None:
        self._changed.set()
        self._changed.clear()
