"""The body of one response: within the upload, and given up if its viewer leaves or stalls."""

import asyncio
from types import TracebackType
from typing import Self

from starlette.types import Receive, Send

from cdn_core.web.uplink import Uplink

STALL_SECONDS = 10.0
"""A client that takes no piece for this long loses its server."""

_BYTES_PER_TURN = 2 * 2**20
"""A viewer who takes bytes as fast as they come lets the others go on after so many."""


class _ViewerGoneError(Exception):
    pass


class Outlet:
    """A context manager, whose block ends early and quietly once the viewer is gone."""

    def __init__(self, receive: Receive, send: Send, uplink: Uplink | None = None) -> None:
        self.sent_bytes = 0
        self.uplink = uplink or Uplink()
        self._receive, self._send = receive, send
        self._loop = asyncio.get_running_loop()
        self._sending_since: float | None = None
        self._turn_ends = _BYTES_PER_TURN

    async def __aenter__(self) -> Self:
        self._patience = await asyncio.timeout(None).__aenter__()
        self._hung_up = self._loop.create_task(until_disconnected(self._receive))
        # One timer for the response: one for each piece would cost as much as its checksum.
        self._watch = self._loop.call_later(STALL_SECONDS, self._look_for_stall)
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

    async def pause(self, seconds: float) -> None:
        await asyncio.wait([self._hung_up], timeout=seconds)

    async def write(self, piece: bytes | memoryview, *, is_last: bool) -> None:
        await self.uplink.take(len(piece))
        if self.sent_bytes >= self._turn_ends:
            self._turn_ends = self.sent_bytes + _BYTES_PER_TURN
            await asyncio.sleep(0)
        if self._hung_up.done():
            raise _ViewerGoneError
        self._sending_since = self._loop.time()
        await self._send({"type": "http.response.body", "body": piece, "more_body": not is_last})
        self._sending_since = None
        self.sent_bytes += len(piece)

    def _look_for_stall(self) -> None:
        now = self._loop.time()
        deadline = (self._sending_since or now) + STALL_SECONDS
        if deadline <= now:
            self._patience.reschedule(now)
        else:
            self._watch = self._loop.call_at(deadline, self._look_for_stall)


async def until_disconnected(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
