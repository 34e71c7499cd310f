"""The answer to several ranges: `multipart/byteranges`, with a route of its own for each part."""

import bisect
import itertools
import secrets

from cdn_core.http_caching.conditions import Head
from cdn_core.http_caching.fields import value_of, without
from cdn_core.protocol.tickets import ticket_in
from cdn_core.serving.delivery import Leg, Response
from cdn_core.serving.failover import AskRoute, Failover
from cdn_core.serving.heads import cache_status
from cdn_core.serving.remote import Peers
from cdn_core.storage.source import EmptySource, Piece, ShiftedSource, Source, SourceError
from coordinator.serving.routes import Parts


async def multipart(url: str, parts: Parts, ask_route: AskRoute, peers: Peers) -> Response:
    """`url` is the route of the first part. Raises SourceError if nobody can send that part."""
    (whole, ranges), boundary = parts, secrets.token_hex(16)
    kind = value_of(whole.fields, "content-type") or "application/octet-stream"
    pieces: list[bytes | Head] = []
    for start, stop in ranges:
        stated = f"Content-Type: {kind}\r\nContent-Range: bytes {start}-{stop - 1}/{whole.stop}"
        pieces += (
            f"\r\n--{boundary}\r\n{stated}\r\n\r\n".encode("latin-1"),
            Head(206, (), start, stop),
        )
    pieces.append(f"\r\n--{boundary}--\r\n".encode())
    lengths = (len(each) if isinstance(each, bytes) else each.stop - each.start for each in pieces)
    ends = list(itertools.accumulate(lengths))
    failover, first = Failover(url, ask_route, peers.open), Head(206, (), *ranges[0])
    leg = await failover.first_leg(first)

    async def next_leg(offset: int, error: SourceError | None) -> Leg:
        piece, end = pieces[index := bisect.bisect_right(ends, offset)], ends[index]
        if isinstance(piece, bytes):
            return Leg(_Prefixed(piece), end)
        rest = await failover.next_leg(piece, piece.stop - (end - offset), error)
        return Leg(ShiftedSource(rest.source, end - piece.stop), end)

    fields = [
        *without(whole.fields, "content-type", "content-length", "content-range"),
        ("content-type", f"multipart/byteranges; boundary={boundary}"),
        ("content-length", str(ends[-1])),
        cache_status(ticket_in(url).purpose),
    ]
    opening = pieces[0]
    assert isinstance(opening, bytes)
    first_leg = Leg(_Prefixed(opening, ShiftedSource(leg.source, ends[1] - first.stop)), ends[1])
    return Response(Head(206, fields, 0, ends[-1]), first_leg, next_leg)


class _Prefixed(Source):
    """Some text, followed by what another service sends."""

    def __init__(self, text: bytes, rest: Source | None = None) -> None:
        self._text, self._rest = text, rest or EmptySource()

    async def read(self, offset: int, most: int) -> Piece:
        piece, self._text = self._text[:most], self._text[most:]
        return piece or await self._rest.read(offset, most)

    def close(self) -> None:
        self._rest.close()
