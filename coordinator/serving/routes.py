"""What a viewer is told once the version of its content is known."""

from collections.abc import Callable
from typing import NamedTuple

from cdn_core.http_caching import browsers
from cdn_core.http_caching.conditions import SELECTING, Head, requested_ranges
from cdn_core.http_caching.fields import Fields
from cdn_core.http_caching.freshness import revalidation_fields
from cdn_core.protocol.routes import DIGEST, SITE, SLICE_SIZE, VERSION
from cdn_core.serving.heads import denied_to_the_page, head_for, stored_fields_of
from cdn_core.slices import slice_id
from cdn_core.web.request import Request
from coordinator.catalog.catalog import Entry

_NOT_PLAIN = SELECTING | {"origin", SITE}


class Parts(NamedTuple):
    """Several ranges, and the head of the whole content."""

    whole: Head
    ranges: list[tuple[int, int]]


class Route(NamedTuple):
    url: str
    cors: Fields | None = None
    """The origin's permission for the page that asks, which a redirect must have too."""
    must_relay: bool = False
    parts: Parts | None = None
    """If there are several ranges, the URL is the route of the first."""
    about_slice: Fields = ()
    """The fields for a client that has sent SLICES."""


Issue = Callable[[Entry, int, int, bool], str]
"""It gives the URL of a holder for so many bytes of an entry, from an offset on. The last argument
says whether the coordinator has to read that URL itself, because no redirect would do."""


def route_of(request: Request, entry: Entry, issue: Issue) -> Route | Head:
    """The route of a request, or else its whole answer if that needs no holder."""
    headers = request.headers
    if entry.size and request.method == "GET" and _NOT_PLAIN.isdisjoint(headers):
        return Route(issue(entry, entry.size, 0, False))
    head = head_for(request, entry.content, entry.packed_headers, entry.age)
    if not (asked := head.stop - head.start):
        return head
    stored = stored_fields_of(entry.packed_headers, entry.content.digest, entry.content.type)
    cors = parts = None
    start = head.start
    if (origin := headers.get("origin")) and browsers.has_own_cors(stored):
        if browsers.allows(stored, origin):
            cors = browsers.cors_fields(stored)
        else:
            denied = denied_to_the_page(entry.packed_headers)
            entry = entry.for_viewer(entry.spelled, denied, is_guarded=entry.is_guarded)
    # Without a validator, nothing shows that two ranges are of the same version.
    may_have_parts = head.status == 200 and revalidation_fields(stored)
    if may_have_parts and (ranges := requested_ranges(headers, stored, entry.size)):
        parts, start, asked = Parts(head, ranges), ranges[0][0], ranges[0][1] - ranges[0][0]
    must_relay = SITE in headers and browsers.depends_on_its_url(stored)
    return Route(issue(entry, asked, start, must_relay or bool(parts)), cors, must_relay, parts)


def with_slice_fields(
    routed: Route | Head, request: Request, entry: Entry, find: Callable[[str], Entry | None]
) -> Route | Head:
    """Tell a client that has sent SLICES how the content is cut, and what to check its bytes by."""
    stored = stored_fields_of(entry.packed_headers, entry.content.digest, entry.content.type)
    ranges = requested_ranges(request.headers, stored, entry.size)
    part: Entry | None = entry
    if entry.slice_size:
        name = slice_id(entry.content.id, entry.span_at(ranges[0][0] if ranges else 0))
        part = found if (found := find(name)) and found.version == entry.version else None
    fields = [(VERSION, entry.version), (SLICE_SIZE, str(entry.slice_size))]
    if part and part.content.digest:
        fields.append((DIGEST, part.content.digest))
    if isinstance(routed, Route):
        # Such a client resolves no links against the URL at which its redirect ends.
        return routed._replace(about_slice=fields, must_relay=False)
    return routed._replace(fields=[*routed.fields, *fields])
