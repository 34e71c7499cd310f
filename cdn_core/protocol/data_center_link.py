"""What a coordinator and the data center say to each other, over HTTP."""

import functools
from typing import Annotated
from urllib.parse import unquote

from pydantic import BaseModel, ConfigDict, Field, StringConstraints

from cdn_core.http_caching.cache_keys import split_key
from cdn_core.http_caching.fields import Fields
from cdn_core.http_caching.rules import NO_RULE, Rule
from cdn_core.http_caching.storability import NotStored
from cdn_core.protocol.contents import Content
from cdn_core.protocol.edge_link import Name, Session, Url

LOOKUP = "/internal/lookup"
FOUND = "x-edgecdn-found"
"""Marks an answer to a Lookup whose body is a Found. Any other answer is the viewer's response."""
NOT_STORED_BECAUSE = "x-edgecdn-not-stored"
"""Tells the coordinator, and the viewer too, why a response is not served from the edges."""
MAX_WRITE_BYTES = 256 * 1024
"""The largest body of a write, which travels inside a Lookup."""
EVENT_POLL_SECONDS = 1.0
"""The longest that the data center keeps a coordinator waiting for events."""


class Introduction(BaseModel):
    """A coordinator tells the data center where it is, and how lately it has led its region."""

    region: Name
    url: Url
    holder: Session | None = None
    """The name under which it takes the region's lock."""
    lock_age: float = Field(default=0, ge=0)
    """Seconds since it last had that lock."""


class ByteCorrection(BaseModel):
    """By how much the data center's bodies were shorter than the coordinator has counted them."""

    bytes: int = 0
    origin_bytes: int = 0
    sent_bytes: int = 0
    """All the body bytes that the data center has sent for the region."""
    by_zones: dict[str, tuple[int, int]] = {}
    """The parts of `bytes` and `origin_bytes` for each value of the tickets' `zones`."""


class DataCenterStatus(BaseModel):
    protocol: int = 2
    url: Url
    session: Session
    now: float
    catalog_version: str
    leader: Session | None = None
    """The holder that had the region's lock last."""
    leader_url: Url | None = None
    correction: ByteCorrection | None = None
    """It covers the time since the leader last asked."""


class Reachability(BaseModel):
    problem: str | None
    """Why the gateway cannot open a connection to the origin, if it cannot."""


class Manifest(BaseModel):
    """The contents that are known in advance. A web server has none."""

    version: str
    contents: list[Content]
    slice_size: int = 0
    """The scenario's slice size. `slice_size_for` gives each content's own."""
    slice_digests: dict[str, list[str]] = {}
    """For each content that is cut, the digests of its slices in order."""


class StoredResponse(BaseModel):
    """One version of a web server's content, as Redis also keeps it. Times are in seconds."""

    version: str
    size: int
    digest: str = ""
    head: str
    """The packed header fields."""
    age: float
    """Its age when the origin was last asked."""
    lifetime: float
    grace: float = 0
    while_revalidating: float = 0
    rule: str = ""
    """The mark of the rule under which it was stored."""
    origin: str | None = None
    """If the response varies on Origin, the value that it was asked with, which may be empty."""
    may_be_compressed: bool = False
    """Whether the origin has yet to be asked for a compressed variant that it seems to have."""
    slice_size: int = 0
    """Where this version is cut, for as long as it lives. A version that is cut has no `digest`."""

    def content(self, key: str) -> Content:
        return Content(id=key, size=self.size, digest=self.digest, type="", edition=self.version)


class Lookup(BaseModel):
    """A viewer's request that the coordinator cannot answer from what it knows."""

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    region: Name
    catalog_version: str
    method: str
    path: str
    """The decoded path, by which a list of contents is searched."""
    spelled: str
    """The path and the query to ask a web server for."""
    key: str = ""
    rule: Rule = NO_RULE
    fields: Fields
    body: bytes = b""
    is_site: bool = False
    bypass: NotStored | None = None
    """Why the request must go to the origin as it is, if it must."""
    epoch: str = ""
    """It changes at each purge. Only lookups of one epoch share a download, and none without."""
    has_waited: bool = False
    """Whether the request has waited for another's lookup, whose failure it may be given."""
    slice_size: int = 0
    """The scenario's slice size, by which a new version is cut."""
    known: StoredResponse | None = None
    """The response to revalidate."""
    zone: str = ""
    """The tag of the viewer's zone, which is charged for what the origin sends."""


class Found(BaseModel):
    """The version that answers a Lookup, and that any viewer may be given."""

    content: Content
    spelled: str
    """The path and the query with which the content is asked for."""
    response: StoredResponse | None = None


class DownloadEvent(BaseModel):
    """What the gateway has learnt by downloading a version."""

    id: str
    """The content's id, or with a digest also that of one of its slices."""
    version: str
    digest: str | None
    """None if the origin no longer has this version."""


class EventBatch(BaseModel):
    receipt: str
    """The batch is sent again until the coordinator asks for the next with this receipt."""
    origin_bytes: int = 0
    origin_bytes_by_zone: dict[str, int] = {}
    """The parts of those bytes that were read for a zone, by its tag."""
    events: list[DownloadEvent] = []


class Evicted(BaseModel):
    """The versions, and slices of versions, that no edge stores any more.

    They are sent with each call for events.
    """

    versions: list[str] = []


class Purge(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        use_attribute_docstrings=True,
        json_schema_extra={"examples": [{"ids": ["index.html"], "prefixes": ["films/"]}]},
    )

    ids: list[Annotated[str, StringConstraints(max_length=16_384)]] = []
    """Paths below `/content/`. A path without a query stands for all its queries too."""
    prefixes: list[Annotated[str, StringConstraints(max_length=16_384)]] = Field([], max_length=100)
    """The beginnings of such paths. `/` is everything."""

    def covers(self, key: str) -> bool:
        keys = self.keys
        path, rest = split_key(key)
        names = key, path, f"{path}?{(rest or '').partition('#')[0]}"
        return not keys.isdisjoint(names) or key.startswith(self._key_prefixes)

    @functools.cached_property
    def keys(self) -> frozenset[str]:
        return frozenset(_readings(self.ids))

    @functools.cached_property
    def _key_prefixes(self) -> tuple[str, ...]:
        return tuple(_readings(self.prefixes))


def _readings(names: list[str]) -> set[str]:
    """Each name as it stands and as a URL, since to purge too much costs less than to miss one."""
    readings = set()
    for name in {*names, *(name.removeprefix("/") for name in names)}:
        path, mark, query = name.partition("?")
        readings |= {name, unquote(path) + mark + query.replace("?", "%3F")}
    return readings
