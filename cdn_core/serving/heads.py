"""The head of a response for one version of a content."""

from cdn_core.http_caching.conditions import Head, select
from cdn_core.protocol.contents import Content
from cdn_core.protocol.packed_headers import unpack
from cdn_core.protocol.routes import PEER, VERSION
from cdn_core.protocol.tickets import COPY, HIT, NOT_STORED, PROBE, REST, SEED, Ticket
from cdn_core.web.request import Request

_HIT = ("cache-status", "edgecdn; hit")


def head_for(request: Request, content: Content, packed_headers: str, age: int) -> Head:
    """A web server's content has the fields that the server sent.

    Any other has its digest as its only validator, since a date cannot tell apart two edits that
    were made in one second.
    """
    if not packed_headers:
        etag, kind = ("etag", f'"{content.digest}"'), ("content-type", content.type)
        stored = etag, ("cache-control", "no-cache"), kind
        return select(request.method, request.headers, stored, content.size)
    head = select(request.method, request.headers, unpack(packed_headers), content.size)
    return Head(head.status, [*head.fields, ("age", str(age))], head.start, head.stop)


def holders_head(
    request: Request, content: Content, ticket: Ticket, *own: tuple[str, str], is_exact: bool = True
) -> Head:
    """The head that a holder sends. It `is_exact` if the bytes are surely the content's version."""
    status, fields, start, stop = head_for(request, content, ticket.packed_headers, ticket.age)
    version = [(VERSION, content.version)] if is_exact and PEER in request.headers else []
    return Head(status, [*fields, cache_status(ticket.purpose), *own, *version], start, stop)


def cache_status(purpose: str) -> tuple[str, str]:
    """The Cache-Status field of RFC 9211, for a ticket's purpose or for `passed`."""
    if purpose in (HIT, COPY, SEED, PROBE):
        return _HIT
    return "cache-status", f"edgecdn; fwd=miss; detail={NOT_STORED if purpose == REST else purpose}"
