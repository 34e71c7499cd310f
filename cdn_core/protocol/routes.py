"""How a service asks the coordinator for a route, and how it follows one."""

from typing import Annotated

from pydantic import BaseModel, Field

from cdn_core.protocol.cluster_token import bearer

ASKED_BY = "x-edgecdn-asked-by"
"""Marks a request that a holder makes in a viewer's place. The value is ANYWHERE, DATA_CENTER, or
`SERVER SESSION.SERIAL`: the server where the viewer is, and the ticket with which it came there."""
DATA_CENTER, ANYWHERE = "data-center", "anywhere"

VIEWER = "x-edgecdn-viewer"
"""The address of the viewer in whose place a service asks. It counts only with a CREDENTIAL."""
CREDENTIAL = "x-edgecdn-credential"
"""That service's token or key, as in Authorization, which is the viewer's own field here."""
VIA = "x-edgecdn-via"
"""Beside VIEWER, this says that the service will read the route itself. The value is the name of
an edge's server, or CENTRAL."""
CENTRAL = "central"
"""A coordinator or the data center as the reader of a route. Neither is in a zone, so each may read
whatever its viewer may."""

PEER = "x-edgecdn-peer"
"""Marks a request from another service, which finds a new route by itself if this one fails."""
EXACT, CURRENT = "exact", "current"
"""The values of PEER: send the ticket's version or nothing, or else whatever the origin has now."""
VERSION = "x-edgecdn-version"
"""In the answer to a peer, the version of the body. Without it, nobody else can send the rest."""

SITE = "sec-edgecdn-site"
"""Marks a request that came to the viewer port, whose response gets only the origin's fields. No
script can set a `Sec-` field, and so none can have a browser store a page without its sandbox."""
SITE_URL = "x-edgecdn-site-url"
"""In the coordinator's answer to a holder, the URL of the viewer port."""

SLICES = "x-edgecdn-slices"
"""Marks a request of a client that fetches a content slice by slice. The coordinator's redirect, or
its answer to a HEAD, then has the VERSION, the SLICE_SIZE and, once it is known, the DIGEST."""
SLICE_SIZE = "x-edgecdn-slice-size"
"""It is 0 for a content that is whole."""
DIGEST = "x-edgecdn-digest"
"""The SHA-256, in hex, of the slice in which the request's Range begins, or of a whole content."""
AVOID = "x-edgecdn-avoid"
"""The sessions of the holders that such a client has given up on, with spaces between them."""
MAX_AVOIDED = 16
"""The coordinator reads no more of those sessions than this."""

ZONE = "/zone"
"""Tells a client the zone in which the coordinator finds it."""

REROUTE = "/internal/reroute"
MAX_FAILURES = 4
"""A response is given up once so many sources in a row have failed."""


def in_place_of(address: str, via: str | None, credential: str) -> list[tuple[str, str]]:
    """The fields with which a service tells the coordinator whose request it repeats."""
    (proof,) = bearer(credential).values()
    return [(VIEWER, address), (CREDENTIAL, proof), *([(VIA, via)] if via else [])]


class Reroute(BaseModel):
    """A request for the route of what is left of a response. The answer is a URL, or empty."""

    url: str
    """The response's latest route. Its ticket proves that the viewer may have this version."""
    start: Annotated[int, Field(ge=0)] = 0
    """The first byte that is missing. If the content is cut, the route is for this byte's slice."""
    rest: Annotated[int, Field(ge=1)] | None = None
    """The number of bytes that are missing, or None if the response has not begun."""
    failed: list[str] = Field(default=[], max_length=MAX_FAILURES)
    """The sessions of the holders that have failed. There are none if the viewer had paused."""
    had_wrong_bytes: bool = False
    """Whether the latest route's holder sent bytes that do not match their digest."""
    near: str = ANYWHERE
    via: str = CENTRAL
    """Who will read the route, as in VIA."""
    is_later_slice: bool = False
    """Whether this is a later slice of a response, which is not counted as another request."""
    lead: Annotated[int, Field(ge=0)] = 0
    """If the server `near` leads the response, the serial of the ticket whose stream it keeps."""
