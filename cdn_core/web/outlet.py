"""The body of one response: within the upload, and given up if its viewer leaves or stalls."""

import asyncio
from types import TracebackType
from typing import Self

from starlette.types import Receive, Send

from cdn_core.web.replies import NO_BODY
from cdn_core.web.uplink import Uplink
from cdn_core.web.wire import Wire

STALL_SECONDS = 10.0
"""A client that takes no bytes for this long loses its server."""

_LOOKS_PER_STALL = 4
_BYTES_PER_TURN = 4 * 2**20
"""A viewer who takes bytes as fast as they come lets the others go on after so many."""


class _ViewerGoneError(Exception):
    pass


class Outlet:
    """A context manager, whose block ends early and quietly once the viewer is gone."""

    def __init__(self, receive: Receive, send: Send, uplink: Uplink | None = None) -> None:
        self.sent_bytes, self.has_ended = 0, False
        self.uplink = uplink or Uplink()
        self._receive, self._send = receive, send
        self._loop = asyncio.get_running_loop()
        self._wire = Wire.under(send)
        self._is_sending, self._idle_looks = False, 0
        self._progress: object = None
        self._turn_ends = _BYTES_PER_TURN

    async def __aenter__(self) -> Self:
        self._patience = await asyncio.timeout(None).__aenter__()
        self._hung_up = self._loop.create_task(until_disconnected(self._receive))
        # One timer for the response: one for each piece would cost as much as its checksum.
        self._watch = self._loop.call_later(STALL_SECONDS / _LOOKS_PER_STALL, self._look_for_stall)
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> bool:
        self._hung_up.cancel()
        self._watch.cancel()
        try:
            await self._patience.__aexit__(kind, error, traceback)
        except TimeoutError:
            return True
        return kind is _ViewerGoneError

    @property
    def takes_files(self) -> bool:
        return self._wire is not None and self._wire.takes_files

    async def pause(self, seconds: float) -> None:
        await asyncio.wait([self._hung_up], timeout=seconds)

    async def write(self, piece: bytes | memoryview, *, is_last: bool) -> None:
        await self._take_turn(len(piece))
        await self._send({"type": "http.response.body", "body": piece, "more_body": not is_last})
        self._is_sending, self.has_ended = False, is_last
        self.sent_bytes += len(piece)

    async def write_file(self, file: int, start: int, stop: int) -> None:
        """The whole body, if it `takes_files`, from a file whose pages are all in memory."""
        assert self._wire is not None
        size = self.uplink.piece_bytes(_BYTES_PER_TURN)
        for begin in range(start, stop, size):
            end = min(begin + size, stop)
            await self._take_turn(end - begin)
            try:
                async for count in self._wire.send_file(file, begin, end):
                    self.sent_bytes += count
            except OSError:
                raise _ViewerGoneError from None
            self._is_sending = False
        await self._send(NO_BODY)
        self.has_ended = True

    async def _take_turn(self, size: int) -> None:
        await self.uplink.take(size)
        if self.sent_bytes >= self._turn_ends:
            self._turn_ends = self.sent_bytes + _BYTES_PER_TURN
            await asyncio.sleep(0)
        if self._hung_up.done():
            raise _ViewerGoneError
        self._is_sending = True

    def _look_for_stall(self) -> None:
        """A slow viewer may take minutes over what the kernel holds, so that is watched too."""
        progress = self._is_sending and (self.sent_bytes, self._wire and self._wire.backlog())
        self._idle_looks = self._idle_looks + 1 if progress and progress == self._progress else 0
        self._progress = progress
        if self._idle_looks == _LOOKS_PER_STALL:
            self._patience.reschedule(self._loop.time())
        else:
            self._watch = self._loop.call_later(
                STALL_SECONDS / _LOOKS_PER_STALL, self._look_for_stall
            )


async def until_disconnected(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
