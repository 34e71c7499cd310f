"""What the services say to each other. A WebSocket frame is a JSON list of messages."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Annotated, Generic, Literal, TypeVar

from pydantic import BaseModel, Field, TypeAdapter

from cdn_core.errors import InputError
from cdn_core.protocol.contents import Content

PROTOCOL = 2
HEARTBEAT_SECONDS = 0.5
MAX_FRAME_BYTES = 64 * 2**20
MAX_SERVERS_PER_PROCESS = 20_000
CAPPED = 4001
"""The code with which an edge closes its link at its monthly cap."""
MAX_OFFERED_STORAGE, MAX_OFFERED_STREAMS = 10**15, 1_000_000

NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,79}$"
Name = Annotated[str, Field(pattern=NAME_PATTERN)]
Url = Annotated[str, Field(pattern=r"^https?://[!-~]{1,255}$")]
Session = Annotated[str, Field(pattern=r"^[0-9a-f]{1,32}$")]
Index = Annotated[int, Field(ge=0)]
Serial = Annotated[int, Field(ge=0, lt=2**53)]
Time = Annotated[float, Field(gt=-(2**53), lt=2**53)]
"""Milliseconds. The bounds also keep out what is not a number."""

_MESSAGES_PER_FRAME = 200
_MODEST_ITEMS, _MODEST_BYTES = 200_000, 32 * 2**20


class Introduction(BaseModel):
    """A coordinator tells the data center where to send clients that come without a ticket."""

    region: Name
    url: Url
    holder: Session | None = None
    """The name under which it takes the region's lock."""
    lock_age: float = Field(default=0, ge=0)
    """Seconds since it last had that lock."""


class Shortfall(BaseModel):
    """By how much the data center's bodies were shorter than the coordinator has counted them."""

    to_viewers: int = 0
    to_edges: int = 0


class DataCenterStatus(BaseModel):
    url: Url
    session: Session
    now: float
    catalog_version: str
    leader: Session | None = None
    """Of the region's coordinators, the holder that had the lock last."""
    shortfall: Shortfall | None = None
    """Since the leader last asked."""


class Manifest(BaseModel):
    version: str
    contents: list[Content]


class Service(BaseModel):
    server: Index
    serial: Serial
    content: str | None
    """None for an upload to a peer."""


class Offer(BaseModel):
    """What each server of a process has. The coordinator's scenario supplies what is left out."""

    server_class: str | None = None
    storage: int | None = Field(default=None, ge=1, le=MAX_OFFERED_STORAGE)
    upload: int | None = Field(default=None, ge=1)
    streams: int | None = Field(default=None, ge=1, le=MAX_OFFERED_STREAMS)
    parts: int | None = Field(default=None, ge=1)
    """The process hosts one of so many parts of the scenario's servers, or of their class."""


class Hello(BaseModel):
    """Fields that an earlier protocol lacks have defaults, so that its edges get an answer."""

    kind: Literal["hello"] = "hello"
    protocol: int
    node: Name
    url: Url
    session: Session
    now: Time
    offer: Offer = Offer()
    inventories: list[dict[str, str]] = Field(default=[], max_length=MAX_SERVERS_PER_PROCESS)
    """For each server, the version of each stored content by id."""
    services: list[Service] = []


class Pong(BaseModel):
    kind: Literal["pong"] = "pong"
    ping_sent: Time
    now: Time
    busy: list[Serial]
    """The tickets that are being served."""


class Released(BaseModel):
    kind: Literal["released"] = "released"
    serial: Serial
    outcome: Literal["served", "abandoned", "refused"]
    planned_seconds: float = Field(default=0.0, ge=0, allow_inf_nan=False)
    sent_bytes: int = Field(default=0, ge=0)
    is_detour: bool = False
    """The edge had those bytes from the data center, for this viewer alone."""


class Copied(BaseModel):
    kind: Literal["copied"] = "copied"
    server: Index
    content: str
    arrived: bool
    version: str = ""


class Dropped(BaseModel):
    kind: Literal["dropped"] = "dropped"
    server: Index
    content: str


class Seat(BaseModel):
    """What one server is to be."""

    server_class: str
    storage: int
    streams: int
    upload: int | None = None
    """Its class's, in bytes a second, unless pacing keeps it within that already."""


class Welcome(BaseModel):
    kind: Literal["welcome"] = "welcome"
    seats: list[Seat]
    is_sized: bool
    """Storage is in bytes, and otherwise in slots."""
    coordinator_url: Url
    is_trial: bool = False
    """It was set aside, and gets only probes on this link."""


class Dismissal(BaseModel):
    """The last message of a link: why an invited edge is to get no traffic."""

    kind: Literal["dismissal"] = "dismissal"
    standing: Literal["revoked", "set aside", "not admitted"]
    why: str
    retry_seconds: float
    trial_seconds: float | None = None
    """For one that is set aside: until it is tried again."""


class Ping(BaseModel):
    kind: Literal["ping"] = "ping"
    sent: float
    data_center_url: str
    quiet_seconds: int | None = None
    """Since it was last given a ticket that was not a probe's, if ever on this link."""


class Evict(BaseModel):
    """It also calls off a copy that is under way."""

    kind: Literal["evict"] = "evict"
    server: Index
    content: str
    linger_seconds: float = 0.0
    """How long tickets for it that were issued before may still arrive."""


class Fetch(BaseModel):
    kind: Literal["fetch"] = "fetch"
    server: Index
    content: Content
    url: str
    for_ticket: Serial = 0
    """The ticket of the viewer to whom it passes through, if any."""


class Vouch(BaseModel):
    """The digest of a content that was ordered before the origin had sent all of it."""

    kind: Literal["vouch"] = "vouch"
    server: Index
    content: Content


FromEdge = Annotated[Hello | Pong | Released | Copied | Dropped, Field(discriminator="kind")]
ToEdge = Annotated[Welcome | Dismissal | Ping | Evict | Fetch | Vouch, Field(discriminator="kind")]
FROM_EDGE = TypeAdapter[list[FromEdge]](Annotated[list[FromEdge], Field(fail_fast=True)])
TO_EDGE = TypeAdapter(list[ToEdge])

M = TypeVar("M")


def hello_in(frame: bytes) -> Hello:
    """Raises ValueError if this is no first frame, and InputError if it is another protocol's."""
    hello, *rest = FROM_EDGE.validate_json(frame)
    if isinstance(hello, Hello) and hello.protocol != PROTOCOL:
        older = "edge" if hello.protocol < PROTOCOL else "coordinator"
        raise InputError(
            f"the edge speaks protocol {hello.protocol} and the coordinator {PROTOCOL};"
            f" upgrade edgecdn on the {older}"
        )
    if rest or not isinstance(hello, Hello):
        raise ValueError("expected a hello")
    return hello


def is_modest(hello: bytes) -> bool:
    """Whether an invited edge may send this. Viewers wait while it is taken in."""
    return len(hello) <= _MODEST_BYTES and hello.count(b",") <= _MODEST_ITEMS


class Outbox(Generic[M]):
    """Messages that are posted in one turn of the event loop leave together."""

    def __init__(self, codec: TypeAdapter[list[M]]) -> None:
        self.observer: Callable[[M], None] | None = None
        self._codec = codec
        self._waiting: list[M] = []
        self._posted = asyncio.Event()

    def post(self, message: M) -> None:
        self._waiting.append(message)
        self._posted.set()
        if self.observer:
            self.observer(message)

    def hurry(self, message: M, send_at_once: Callable[[bytes], bool]) -> None:
        """Like `post`, but it spares the pump a turn if nothing is before it."""
        if self._waiting or not send_at_once(self._codec.dump_json([message])):
            self.post(message)
        elif self.observer:
            self.observer(message)

    async def pump(self, send: Callable[[bytes], Awaitable[None]]) -> None:
        while True:
            await self._posted.wait()
            self._posted.clear()
            batch, self._waiting = self._waiting, []
            for first in range(0, len(batch), _MESSAGES_PER_FRAME):
                await send(self._codec.dump_json(batch[first : first + _MESSAGES_PER_FRAME]))
