"""The head of a response for one version of a content."""

import functools

from cdn_core.http_caching.browsers import readable_by
from cdn_core.http_caching.conditions import Head, StoredFields, select
from cdn_core.protocol.contents import Content
from cdn_core.protocol.packed_headers import pack, unpack
from cdn_core.protocol.routes import PEER, SITE, VERSION
from cdn_core.protocol.tickets import COPY, HIT, LEAD, NOT_STORED, PROBE, REST, SEED, Ticket
from cdn_core.web.request import Request

_HIT = ("cache-status", "edgecdn; hit")
_DENIED = ("x-edgecdn-cors", "denied")
"""In a ticket's fields, this says that the page which has asked may not read the response."""


def head_for(request: Request, content: Content, packed_headers: str, age: int) -> Head:
    stored, asked = stored_fields_of(packed_headers, content.digest, content.type), request.headers
    head = select(request.method, asked, stored, content.size, is_site=SITE in asked)
    return head._replace(fields=(*head.fields, ("age", str(age)))) if packed_headers else head


def stored_fields_of(packed_headers: str, digest: str, kind: str) -> StoredFields:
    """A web server's content has the fields that the server sent.

    Any other has its digest as its only validator, since a date cannot tell apart two edits that
    were made in one second.
    """
    if packed_headers:
        return unpack(packed_headers)
    fields = ("etag", f'"{digest}"'), ("cache-control", "no-cache"), ("content-type", kind)
    return *fields, ("x-content-type-options", "nosniff")


@functools.lru_cache(maxsize=256)
def denied_to_the_page(packed_headers: str) -> str:
    """The fields for the ticket of a request whose Origin they do not allow."""
    return pack([*unpack(packed_headers), _DENIED])


def holders_head(
    request: Request, content: Content, ticket: Ticket, *own: tuple[str, str], is_exact: bool = True
) -> Head:
    """The head that a holder sends. It `is_exact` if the bytes are surely the content's version.

    A redirect changes a browser's Origin, so the one that the coordinator saw decides.
    """
    status, fields, start, stop = head_for(request, content, ticket.packed_headers, ticket.age)
    origin = request.headers.get("origin")
    if origin and ticket.packed_headers and _DENIED not in unpack(ticket.packed_headers):
        fields = readable_by(fields, origin)
    version = [(VERSION, content.version)] if is_exact and PEER in request.headers else []
    return Head(status, [*fields, cache_status(ticket.purpose), *own, *version], start, stop)


def cache_status(purpose: str) -> tuple[str, str]:
    """The Cache-Status field of RFC 9211, for a ticket's purpose or for `passed`."""
    if purpose in (HIT, COPY, SEED, PROBE):
        return _HIT
    detail = NOT_STORED if purpose in (REST, LEAD) else purpose
    return "cache-status", f"edgecdn; fwd=miss; detail={detail}"
