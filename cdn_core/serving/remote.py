"""Another service as a source: following a route, and passing on a response as it comes."""

import asyncio
import contextlib
import hashlib
import logging

import aiohttp

from cdn_core.http_caching.browsers import sandbox
from cdn_core.http_caching.conditions import Head, content_range, range_field
from cdn_core.http_caching.fields import Fields, end_to_end, value_of, without
from cdn_core.protocol.packed_headers import unpack
from cdn_core.protocol.routes import EXACT, PEER, SITE, VERSION
from cdn_core.protocol.tickets import NO_DIGEST, Ticket, ticket_in
from cdn_core.protocol.urls import CONTENT
from cdn_core.serving.delivery import UNKNOWN_STOP, Leg, Response
from cdn_core.serving.pacing import LONGEST_GAP_SECONDS
from cdn_core.storage.source import DigestError, EmptySource, Source, SourceError
from cdn_core.web.client import NETWORK_ERRORS, HttpClient
from cdn_core.web.trust_store import why_unreachable

log = logging.getLogger(__name__)

EDGE_SILENCE_SECONDS = 2.0
"""An edge that sends nothing for this long is given up, unless its body is paced."""

_LEAST_SECONDS, _LEAST_BYTES_PER_SECOND = 10, 16_000
"""An edge that is slower than both together, beyond its pacing, is given up if nothing can be done
with its bytes until the last has come. An invited edge could otherwise trickle for ever."""

_FOR_THE_HOST = (
    *("set-cookie", "clear-site-data", "alt-svc", "strict-transport-security"),
    *("service-worker-allowed", "www-authenticate"),
)


class RemoteSource(Source):
    def __init__(self, answer: aiohttp.ClientResponse, silence_seconds: float | None) -> None:
        self._answer, self._silence_seconds = answer, silence_seconds

    async def read(self, offset: int, most: int) -> bytes:
        try:
            async with asyncio.timeout(self._silence_seconds):
                return await self._answer.content.read(min(most, 2**20))
        except NETWORK_ERRORS as error:
            raise SourceError(f"a source broke off: {why_unreachable(error)}") from None

    def close(self) -> None:
        self._answer.release()


class _CheckedSource(Source):
    """Bytes in memory, which have matched their digest."""

    def __init__(self, data: bytearray, start: int) -> None:
        self._data, self._start = memoryview(data), start

    async def read(self, offset: int, most: int) -> memoryview:
        return self._data[offset - self._start :][:most]

    def close(self) -> None:
        self._data = memoryview(b"")


def longest_transfer(ticket: Ticket) -> float:
    """The seconds within which an edge must have sent all the bytes of this ticket."""
    slowly = ticket.span.length / _LEAST_BYTES_PER_SECOND
    return _LEAST_SECONDS + ticket.span_service / 1000 + slowly


def passed_on(
    answer: aiohttp.ClientResponse, method: str, silence_seconds: float | None = None
) -> Response:
    """Another service's answer, to be delivered as it is to a viewer who has used this method."""
    head = head_of(answer, method, end_to_end(answer.raw_headers))
    return Response(head, Leg(RemoteSource(answer, silence_seconds), head.stop))


def head_of(answer: aiohttp.ClientResponse, method: str, fields: Fields) -> Head:
    """The head that passes an answer on with these fields."""
    status, length = answer.status, answer.content_length
    if status in (204, 304):
        return Head(status, without(fields, "content-length"))
    if method == "HEAD":
        return Head(status, fields)
    if length is None:
        return Head(status, without(fields, "content-length"), 0, UNKNOWN_STOP)
    start = stated[0] if status == 206 and (stated := content_range(fields)) else 0
    return Head(status, fields, start, start + length)


def is_route(answer: aiohttp.ClientResponse) -> bool:
    """A redirect that has a Cache-Status comes from the origin, and is the viewer's to follow."""
    return answer.status == 307 and "cache-status" not in answer.headers


class Peers:
    """The edges and the data center, as another service reads from them."""

    def __init__(self, http: HttpClient, data_center_seconds: float = 5.0) -> None:
        self.http = http
        self.data_center_seconds = data_center_seconds
        """How long the data center may be silent, which allows for its origin."""

    async def ask(self, url: str, fields: Fields) -> tuple[Response, str | None]:
        """Follow a route. Return the response, and the version of its body if that is stated.

        Raises SourceError if the holder does not serve it. No redirect is followed, or an invited
        edge could have any address fetched.
        """
        ticket = ticket_in(url)
        silence = EDGE_SILENCE_SECONDS if ticket.fallback else self.data_center_seconds
        try:
            async with asyncio.timeout(silence):
                answer = await self.http.request("GET", url, fields)
        except NETWORK_ERRORS as error:
            # The error may quote the URL, and a ticket must not be shown.
            why = why_unreachable(error).partition("?")[0]
            raise SourceError(f"a holder cannot be reached: {why}") from None
        is_final = not ticket.fallback and "cache-status" in answer.headers
        if is_route(answer) or (answer.status >= 500 and not is_final):
            answer.release()
            raise SourceError(f"a holder answered {answer.status}")
        gap = min(ticket.span_service / 1000, LONGEST_GAP_SECONDS)
        head, leg, _ = passed_on(answer, "GET", max(silence, gap + 1))
        passed = without(head.fields, VERSION)
        if ticket.fallback:
            # An edge must not speak for this service's host, nor run a script beside the dashboard.
            passed = without(passed, *_FOR_THE_HOST)
            if value_of(fields, SITE):
                origins = unpack(ticket.packed_headers) if ticket.packed_headers else ()
                passed = [*passed, *(each for each in origins if each[0] in _FOR_THE_HOST)]
            else:
                passed = [*passed, *sandbox(passed)]
        is_plain = head.stop != UNKNOWN_STOP and (
            head.status == 206 or (head.status == 200 and head.stop == ticket.size)
        )
        version = value_of(head.fields, VERSION) if is_plain else None
        return Response(head._replace(fields=passed), leg), version

    async def open(self, url: str, start: int, stop: int) -> Leg:
        """Follow a route for this range of the ticket's version. Raises SourceError.

        The leg ends with the ticket's slice, and is empty if the range begins in another. If the
        ticket has a digest, all of the slice is read and checked first.
        """
        ticket = ticket_in(url)
        if ticket.slice_size and not ticket.span.start <= start < ticket.span.stop:
            return Leg(EmptySource(), start)
        stop = min(stop, ticket.span.stop)
        if not ticket.digest:
            return await self._open(url, ticket, start, stop)
        if ticket.digest == NO_DIGEST:
            raise SourceError("an invited edge has a slice whose digest is not known yet")
        try:
            async with asyncio.timeout(longest_transfer(ticket)):
                return Leg(await self._read_checked(url, ticket), stop)
        except TimeoutError:
            raise SourceError("an invited edge was too slow") from None

    async def _open(self, url: str, ticket: Ticket, start: int, stop: int) -> Leg:
        fields = [(PEER, EXACT), ("accept-encoding", "identity")]
        part = [] if (start, stop) == (0, ticket.size) else [range_field(start, stop)]
        (head, leg, _), version = await self.ask(url, [*fields, *part])
        if (version, head.start, head.stop) != (ticket.version, start, stop):
            leg.source.close()
            raise SourceError(f"a holder answered {head.status}, without this version")
        return leg

    async def _read_checked(self, url: str, ticket: Ticket) -> Source:
        (start, stop), data, digest = ticket.span, bytearray(), hashlib.sha256()
        with contextlib.closing((await self._open(url, ticket, start, stop)).source) as source:
            while (offset := start + len(data)) < stop:
                piece = await source.read(offset, stop - offset)
                if not (piece and isinstance(piece, bytes)):
                    raise SourceError("a source ended early")
                data += piece
                digest.update(piece)
        if digest.hexdigest() != ticket.digest:
            log.warning(
                "an invited edge sent wrong bytes", extra={"url": url.partition(CONTENT)[0]}
            )
            raise DigestError("an invited edge sent bytes that do not match their digest")
        return _CheckedSource(data, start)
