"""A content that is passed on to a viewer while it arrives."""

import asyncio
from collections.abc import Awaitable, Callable

import aiohttp

from cdn_core.protocol.contents import BLOCK_BYTES, Block, DamagedError, FileBlob
from edge_server.fill import BrokenOffError, Fill

Resume = Callable[[int], Awaitable[aiohttp.ClientResponse]]
"""Asks the data center for the content from this byte on."""


class Passage:
    """A blob whose blocks are read in order.

    A viewer who has had some of them cannot be redirected any more. So if the fill breaks off
    then, the rest comes straight from the data center, and is not stored.
    """

    def __init__(self, file: FileBlob, fill: Fill, resume: Resume) -> None:
        self.content = file.content
        self._file, self._fill, self._resume = file, fill, resume
        self._has_begun = False
        self._rest: aiohttp.ClientResponse | None = None

    async def read(self, block: int) -> Block:
        start = block * BLOCK_BYTES
        try:
            if self._rest is None:
                if (data := await self._from_fill(block)) is not None:
                    return data
                self._rest = await self._resume(start)
            return await self._rest.content.readexactly(min(BLOCK_BYTES, self.content.size - start))
        except (aiohttp.ClientError, OSError, asyncio.IncompleteReadError) as error:
            raise DamagedError(f"{self.content.id}: the rest did not arrive") from error

    def close(self) -> None:
        self._file.close()
        if self._rest is not None:
            self._rest.close()

    async def _from_fill(self, block: int) -> Block | None:
        try:
            await self._fill.reach(block)
        except BrokenOffError:
            if self._has_begun:
                return None
            raise DamagedError(f"{self.content.id}: the fetch failed") from None
        self._has_begun = True
        return await self._file.read(block)
