"""The head of a response for one version of a content."""

from cdn_core.http_caching.conditions import Head, StoredFields, select
from cdn_core.protocol.contents import Content
from cdn_core.protocol.packed_headers import unpack
from cdn_core.protocol.routes import PEER, VERSION
from cdn_core.protocol.tickets import COPY, HIT, NOT_STORED, PROBE, REST, SEED, Ticket
from cdn_core.web.request import Request

_HIT = ("cache-status", "edgecdn; hit")


def head_for(request: Request, content: Content, packed_headers: str, age: int) -> Head:
    stored = stored_fields_of(packed_headers, content.digest, content.type)
    status, fields, start, stop = select(request.method, request.headers, stored, content.size)
    return Head(status, (*fields, ("age", str(age))) if packed_headers else fields, start, stop)


def stored_fields_of(packed_headers: str, digest: str, kind: str) -> StoredFields:
    """A web server's content has the fields that the server sent.

    Any other has its digest as its only validator, since a date cannot tell apart two edits that
    were made in one second.
    """
    if packed_headers:
        return unpack(packed_headers)
    return ("etag", f'"{digest}"'), ("cache-control", "no-cache"), ("content-type", kind)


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
