"""The shapes of the API's answers."""

import contextlib
import ipaddress
import re
from typing import Any, Generic, TypeVar
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, Field, field_validator

from cdn_core.protocol.contents import Content
from cdn_core.protocol.edge_link import MAX_OFFERED_STORAGE, MAX_OFFERED_STREAMS, Name
from cdn_core.web.addresses import checked_url
from cdn_core.zone_figures import ZoneFlow
from coordinator.invited.invited_edge import Standing

_HOST_AND_PORT = re.compile(r"https?://((?:[\w-]{1,63}\.)*[\w-]{1,63}|\[[0-9a-f:.]+\])(:\d+)?")

T = TypeVar("T")


def _example(**values: Any) -> ConfigDict:
    return ConfigDict(use_attribute_docstrings=True, json_schema_extra={"examples": [values]})


class Problem(BaseModel):
    model_config = _example(detail="no such content")
    detail: str


class Health(BaseModel):
    model_config = _example(alive=True)
    alive: bool


class Readiness(BaseModel):
    model_config = _example(ready=False, reasons=["no edge server has joined"])
    ready: bool
    reasons: list[str]


class OwnZone(BaseModel):
    model_config = _example(zone="north")
    zone: str
    """The name is empty for an address that is in no zone."""


class Page(BaseModel, Generic[T]):
    total: int
    offset: int
    items: list[T]


class ClassState(BaseModel):
    model_config = _example(
        name="home",
        servers=50,
        storage=10**11,
        streams=200,
        busy_streams=160,
        utilisation=0.8,
        bytes=16_138_240,
    )
    name: str
    servers: int
    storage: int
    """The storage of all the class's servers: bytes in a fleet, and otherwise slots."""
    streams: int
    busy_streams: int
    utilisation: float
    """`busy_streams` / `streams`, now."""
    bytes: int
    """The bytes that the class's servers have sent for hits."""


class ZoneState(BaseModel):
    model_config = _example(
        name="north",
        servers=50,
        bytes=16_384_000,
        local_share=0.8,
        origin_bytes=491_520,
        bytes_in=2_785_280,
        bytes_out=1_638_400,
    )
    name: str
    """It is empty for the servers and the viewers that are in no zone."""
    servers: int
    """Its servers that have joined."""
    bytes: int
    """The bytes sent to its viewers."""
    local_share: float
    """The share of those that came from a replica without ever leaving the zone."""
    origin_bytes: int
    """The bytes that the origin sent for its viewers, and for copies to its servers."""
    bytes_in: int
    """The bytes that the servers of other zones sent to its viewers and its servers."""
    bytes_out: int
    """The bytes that its servers sent to other zones."""


class Stats(BaseModel):
    model_config = _example(
        requests=1000,
        edge_served=985,
        losses=15,
        losses_by_reason={"busy": 15, "not_stored": 0, "refused": 0},
        later_slices=0,
        later_slice_losses=0,
        virtual_losses=21,
        origin_copies=15,
        peer_copies=21,
        placement_copies=1200,
        failed_copies=0,
        unclaimed_tickets=0,
        abandoned=0,
        inefficiency=0.015,
        origin_load=0.03,
        bytes=16_384_000,
        origin_bytes=491_520,
        peer_bytes=344_064,
        data_center_bytes=20_152_320,
        not_stored_by_reason={"set_cookie": 2},
        not_stored_bytes_by_reason={"set_cookie": 32_768},
        advice=None,
        byte_offload=0.97,
        cross_zone_bytes=0,
        local_share=0.985,
        cost=0.03,
        zones=[],
        zone_flows=[],
        servers=200,
        busy_servers=160,
        streams=200,
        busy_streams=160,
        classes=[],
        set_aside=0,
        policy_failure=None,
        filling=0,
        theta=3.33,
        mean_hold_seconds=0.501,
        mean_service_seconds=0.5,
        region="default",
        data_center_url="http://127.0.0.1:8001",
    )
    requests: int
    """Requests routed, which is `edge_served` + `losses`."""
    edge_served: int
    """Requests given to an edge that stores the content."""
    losses: int
    """Requests given to the data center, directly or through an edge."""
    losses_by_reason: dict[str, int]
    """`busy`: no holder was free. `not_stored`: no edge had it. `refused`: the edge could not."""
    later_slices: int
    """Slices routed for responses that had begun. A request is a hit or a loss by its first."""
    later_slice_losses: int
    """Those of the `later_slices` that were losses."""
    virtual_losses: int
    """Near misses that the policy treated as losses."""
    origin_copies: int
    """Copies that the policy took from the data center."""
    peer_copies: int
    """Copies that the policy or a preload took from another edge."""
    placement_copies: int
    """The data center's copies for new servers, repairs and preloads. Not in `origin_load`."""
    failed_copies: int
    """Copies of any kind that did not arrive."""
    unclaimed_tickets: int
    """Reservations that ran out because nobody followed the redirect."""
    abandoned: int
    """Responses that gave their stream back early, because the viewer left or paused."""
    inefficiency: float
    """`losses` / `requests`."""
    origin_load: float
    """(`losses` + `origin_copies`) / `requests`."""
    bytes: int
    """Body bytes sent to viewers. A response under way counts as all that it asked for."""
    origin_bytes: int
    """Bytes that the data center sent for losses and `origin_copies`.

    A pull-through counts as the whole content or slice. In front of an origin, this is every body
    byte that the gateway has read from the origin.
    """
    peer_bytes: int
    """The total size of the `peer_copies`."""
    data_center_bytes: int
    """Body bytes that the data center has sent to viewers, edges and coordinators.

    In front of an origin this can far exceed `origin_bytes`, since viewers share its downloads.
    """
    byte_offload: float
    """1 − `origin_bytes` / `bytes`."""
    cross_zone_bytes: int
    """Bytes that edges sent to the viewers and the edges of other [zones](live-zones.md)."""
    local_share: float
    """The share of `bytes` that came from a replica without ever leaving the viewer's zone."""
    cost: float
    """(`origin_bytes` + `cluster.cross_zone_cost` × `cross_zone_bytes`) / `bytes`."""
    zones: list[ZoneState]
    """Each zone's `name`, `servers`, `bytes`, `local_share`, `origin_bytes`, `bytes_in` and
    `bytes_out`. Whatever is in no zone comes last, with an empty name.
    """
    zone_flows: list[ZoneFlow]
    """The `bytes` from each `source` zone to each `destination`, the largest first."""
    not_stored_by_reason: dict[str, int]
    """An origin's requests that no edge will be able to serve, by [reason](rules.md#reasons)."""
    not_stored_bytes_by_reason: dict[str, int]
    """The bytes of those requests."""
    advice: str | None
    """If most bytes have lately bypassed the cache, why, and which rule would help."""
    servers: int
    """Servers that have joined."""
    busy_servers: int
    """Servers that have no free stream now."""
    streams: int
    """The streams of all the servers that have joined."""
    busy_streams: int
    """Streams that are reserved now."""
    classes: list[ClassState]
    """Each class's `name`, `servers`, `storage`, `streams`, `utilisation` now, and hit `bytes`."""
    set_aside: int
    """Edges, invited or your own, that have failed their probes and get no traffic."""
    policy_failure: str | None
    """The error of a custom policy, for as long as a static policy replaces it."""
    filling: int
    """The work left in the initial placement. It is 0 once every server has its first contents."""
    theta: float
    """The model's θ, estimated from the number of busy servers."""
    mean_hold_seconds: float
    """The mean time from a stream's reservation to its release, over completed responses."""
    mean_service_seconds: float
    """The mean service time that was drawn for those same responses."""
    region: str
    """The region's name."""
    data_center_url: str
    """The URL to which losses are sent."""


class HeldPart(BaseModel):
    model_config = _example(start=0, stop=16_000_000, stored_bytes=16_000_000, replicas=3)
    start: int
    stop: int
    """The offset after the part's last byte."""
    stored_bytes: int
    """It is less than the part's length if some slices within the part are not stored."""
    replicas: int
    """The fewest holders of any stored slice within the part."""


class ContentState(Content):
    model_config = _example(
        id="7",
        size=16384,
        digest="5f" * 32,
        type="application/octet-stream",
        replicas=30,
        available=5,
        in_service=4,
        losses=2,
        z_star=7.8,
        virtual_loss_probability=0.03,
        slice_size=0,
        slices=1,
        stored_slices=1,
        stored_bytes=16384,
        held=[{"start": 0, "stop": 16384, "stored_bytes": 16384, "replicas": 30}],
    )
    replicas: int
    """The complete copies. For a cut content, the replicas of the slice that has the fewest."""
    available: int
    """The holders that have a free stream. For a cut content, those of that same slice."""
    in_service: int
    """The streams that are sending the content, or any of its slices."""
    losses: int
    """The losses of the content, or of all its slices together."""
    z_star: float
    virtual_loss_probability: float
    """This and `z_star` are of the same slice as `available`."""
    slice_size: int
    """Where the content is cut. It is 0 for a whole content, which counts as its own only slice."""
    slices: int
    stored_slices: int
    """The slices that have at least one replica."""
    stored_bytes: int
    """The bytes of those slices, each counted once."""
    held: list[HeldPart]
    """The stored byte ranges in order, with their replicas. There are at most 64."""


class ServerState(BaseModel):
    model_config = _example(
        name="edge-0/3",
        url="http://127.0.0.1:8100",
        server_class="server",
        zone="",
        storage=6,
        used=3,
        streams=1,
        busy_streams=1,
        replicas=2,
        busy=True,
        serving="0",
        contents=["0", "4"],
        incoming=["9"],
        slices=0,
        slices_by_content={},
    )
    name: str
    url: str
    server_class: str
    zone: str
    """The name of its zone, which is empty if it is in none."""
    storage: int
    """Bytes in a fleet, and otherwise slots."""
    used: int
    streams: int
    busy_streams: int
    busy: bool
    """Whether the server has no free stream."""
    serving: str | None
    """A content that a viewer is being sent."""
    replicas: int
    """The contents that the server stores, whole or in part."""
    contents: list[str]
    incoming: list[str]
    slices: int
    """The slices of cut contents that the server stores."""
    slices_by_content: dict[str, int]
    """How many of them belong to each cut content in `contents`."""


class LrlEntry(BaseModel):
    model_config = _example(id="7", start=None, stop=None, lost_at=312)
    id: str
    start: int | None
    stop: int | None
    """The bytes of the slice, since each slice of a cut content has its own place in the list."""
    lost_at: int
    """The sequence number of its last loss, real or virtual. Negative if it has had none."""


class Purged(BaseModel):
    model_config = _example(purged=3)
    purged: int
    """The number of matching contents that the coordinator knew, whether stored or not."""


_INVITED = {"name": "ann", "address": "https://ann.example:8100", "streams": 256, "storage": 10**12}


class NewInvitation(BaseModel):
    model_config = _example(**_INVITED) | ConfigDict(extra="forbid")
    name: Name
    address: str
    """The only URL at which viewers, peers and probes will call the edge."""
    streams: int = Field(default=256, ge=1, le=MAX_OFFERED_STREAMS)
    """The most streams that the edge's servers may have together."""
    storage: int = Field(default=10**12, ge=1, le=MAX_OFFERED_STORAGE)
    """The most bytes that the edge's servers may store together."""
    zone: str = Field(default="", max_length=1000)
    """The zone in which the edge is, whatever it says itself. By default it is in none."""

    @field_validator("address")
    @classmethod
    def _check_address(cls, text: str) -> str:
        parts = urlsplit(url := checked_url(text, "it must be where the edge listens").lower())
        is_wildcard = False
        with contextlib.suppress(ValueError):
            is_wildcard = ipaddress.ip_address(parts.hostname or "").is_unspecified
        if is_wildcard or not _HOST_AND_PORT.fullmatch(url):
            raise ValueError(f"{text!r} must be a host that viewers can reach, and a port at most")
        return url


class Issued(NewInvitation):
    model_config = _example(**_INVITED, key="edge.YW5u.5f5f")
    key: str
    """The edge's key, which is shown only this once."""


class InvitedEdge(BaseModel):
    model_config = _example(
        **_INVITED, zone="", standing="joined", why="", probes=12, probe_bytes=786_432
    )
    name: str
    address: str
    streams: int
    storage: int
    zone: str
    standing: Standing
    why: str
    """Why the edge is set aside, or empty if it is not."""
    probes: int
    probe_bytes: int
    """The most bytes that the probes have cost. Both count from this coordinator's start."""


class CatalogSummary(BaseModel):
    model_config = _example(contents=60)
    contents: int
