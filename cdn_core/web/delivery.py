"""Sending a content as a response body, over its service time or as fast as it is taken."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterator
from typing import NamedTuple

from starlette.types import Receive, Scope, Send

from cdn_core.protocol.contents import BLOCK_BYTES, Blob, DamagedError
from cdn_core.protocol.tickets import LOSS_REASONS, REST, Doorkeeper, ForgedError, Ticket, clock_ms
from cdn_core.web.outlet import Outlet
from cdn_core.web.renewal import DATA_CENTER, must_stay, renew
from cdn_core.web.replies import (
    NO_BODY,
    Headers,
    answer_other_method,
    own_target,
    redirect,
    refuse,
    split_query,
)
from cdn_core.web.selection import select
from cdn_core.web.uplink import Uplink

_LONGEST_PAUSE_MS = 1000


class Resident(ABC):
    """A blob that may have checked bytes in a file in memory, which nothing will change."""

    descriptor: int

    @abstractmethod
    def has(self, start: int, stop: int) -> bool: ...


class Delivery(NamedTuple):
    sent_bytes: int
    unsent_bytes: int
    planned_seconds: float = 0.0
    damaged: bool = False
    is_detour: bool = False

    @property
    def complete(self) -> bool:
        return not self.unsent_bytes


async def check_in(
    scope: Scope,
    send: Send,
    content_id: str,
    doorkeeper: Doorkeeper,
    coordinator: Callable[[], str | None],
    place: Callable[[Ticket], str] = lambda spent: DATA_CENTER,
    pass_on: Callable[[str], Awaitable[bool]] | None = None,
) -> Ticket | None:
    """The request's ticket, now spent. If there is no good one, the request has been answered.

    A client without one has followed a relative link, and one with an old one is seeking or
    resuming. Both go back to the coordinator, to be routed and counted. For a player that cannot,
    a new ticket is fetched, to this `place`. If that is not here, `pass_on` may yet answer from it.
    """
    if scope["method"] not in ("GET", "HEAD"):
        await answer_other_method(scope, send)
        return None
    text = split_query(scope)[1] if scope["method"] == "GET" else None
    try:
        if text is not None and (ticket := doorkeeper.admit(text, content_id)):
            return ticket
    except ForgedError:
        await refuse(send, 403, "this ticket was not issued for this content")
        return None
    if coordinator() is None:
        await refuse(send, 503, "no coordinator is known yet", (b"retry-after", b"1"))
        return None

    def way_back() -> str:
        return f"{coordinator()}{own_target(scope)}"

    url = way_back()
    if text is not None and must_stay(scope):
        renewed = await renew(scope, way_back, place(doorkeeper.read(text, content_id)))
        url = renewed or way_back()
        with contextlib.suppress(ForgedError):
            if ticket := doorkeeper.admit(url.rpartition("ticket=")[2], content_id):
                return ticket
        if renewed and pass_on and await pass_on(renewed):
            return None
    await redirect(scope, send, url)
    return None


async def deliver(
    scope: Scope,
    receive: Receive,
    send: Send,
    blob: Blob,
    ticket: Ticket,
    extra: Headers,
    uplink: Uplink | None = None,
) -> Delivery:
    """Answer so that the last byte leaves one service time after the ticket was issued.

    A part of the content takes its share of that time, and a time of 0 leaves the pace to the
    viewer and the uplink. Raises DamagedError only while nothing has been sent; later damage cuts
    the response short, so a wrong byte never leaves.
    """
    status, headers, start, stop = select(scope, blob.content, ticket.version)
    duration = ticket.service * (stop - start) / max(blob.content.size, 1)
    block = start // BLOCK_BYTES
    outlet = Outlet(receive, send, uplink)
    file = _file_with(blob, start, stop) if not duration and outlet.takes_files else None
    data = await blob.read(block) if stop > start and file is None else b""
    headers += [(b"cache-status", _cache_status(ticket)), *extra]
    await send({"type": "http.response.start", "status": status, "headers": headers})
    if stop == start:
        await send(NO_BODY)
        return Delivery(0, 0)

    if file is not None:
        async with outlet:
            await outlet.write_file(file, start, stop)
        return Delivery(outlet.sent_bytes, stop - start - outlet.sent_bytes)

    damaged, size = False, outlet.uplink.piece_bytes(BLOCK_BYTES)
    async with outlet:
        try:
            for begin, end, due_ms in _pieces(start, stop, duration, size):
                if begin // BLOCK_BYTES != block:
                    block = begin // BLOCK_BYTES
                    data = await blob.read(block)
                if due_ms and (pause := ticket.issued + due_ms - clock_ms()) > 0:
                    await outlet.pause(pause / 1000)
                offset = block * BLOCK_BYTES
                piece = memoryview(data)[begin - offset : end - offset]
                await outlet.write(piece, is_last=end == stop)
        except DamagedError:
            damaged = True
    return Delivery(outlet.sent_bytes, stop - start - outlet.sent_bytes, duration / 1000, damaged)


def _file_with(blob: Blob, start: int, stop: int) -> int | None:
    return blob.descriptor if isinstance(blob, Resident) and blob.has(start, stop) else None


def _pieces(
    start: int, stop: int, duration_ms: float, size: int
) -> Iterator[tuple[int, int, float]]:
    """Spans of at most `size` that stay within a block, each with the time at which it is due."""
    if duration_ms:
        count = max(2, math.ceil(duration_ms / _LONGEST_PAUSE_MS) + 1)
        size = min(size, math.ceil((stop - start) / count))
    begin, first_end = start, None
    while begin < stop:
        end = min(begin + size, (begin // BLOCK_BYTES + 1) * BLOCK_BYTES, stop)
        first_end = first_end or end
        share = (end - first_end) / (stop - first_end) if end < stop else 1.0
        yield begin, end, share * duration_ms
        begin = end


def _cache_status(ticket: Ticket) -> bytes:
    """RFC 9211."""
    if ticket.purpose in LOSS_REASONS:
        return b"edgecdn; fwd=miss; detail=" + ticket.purpose.encode()
    return b"edgecdn; fwd=miss; detail=not_stored" if ticket.purpose == REST else b"edgecdn; hit"
