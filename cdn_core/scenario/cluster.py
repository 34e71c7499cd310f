"""The `[cluster]` table: the paper's equal servers, or a fleet of several classes in zones."""

from collections import Counter
from typing import Any, NamedTuple, Self

from pydantic import (
    Field,
    SerializerFunctionWrapHandler,
    ValidationInfo,
    field_validator,
    model_serializer,
    model_validator,
)

from cdn_core.errors import InputError
from cdn_core.scenario.section import (
    Paths,
    Rate,
    Real,
    Section,
    Share,
    Size,
    UploadRate,
    Whole,
    normalised_key,
)
from cdn_core.scenario.zones import (
    MAX_ZONES,
    NO_ZONE,
    NO_ZONE_NAME,
    Zone,
    check_zones,
    unknown_zone,
)

MAX_SERVERS = 2_000_000
MAX_SLOTS_IN_ALL = 200_000_000
"""The most replicas in one placement. The engine keeps a record in memory for each."""
MAX_STREAMS = 20_000_000
MAX_CLASSES = 5000
MAX_STORAGE = 2**62
"""The most bytes in a fleet, so that sums of storage fit in a 64-bit integer."""


class Group(NamedTuple):
    """A number of equal servers, as the engine and the model see them.

    `storage` and `streams` are those of one server. Storage is counted in bytes in a fleet, and in
    slots otherwise.
    """

    name: str
    servers: int
    storage: int
    streams: int


class Churn(Section):
    uptime: Real = Field(1000.0, ge=0.01)
    """The mean time from a server's return to its next failure."""
    downtime: Real = Field(50.0, ge=0.01)
    """The mean time that a failed server stays away. It returns with what it stored."""


class ServerClass(Section):
    name: str = Field(min_length=1, max_length=64)
    """The name of the class in results and in overrides."""
    zone: str | None = None
    """The name of the [zone](zones.md) in which its servers are."""
    count: Whole = Field(ge=0, le=MAX_SERVERS)
    """The number of servers in the class."""
    storage: Size = Field(ge=1, le=MAX_STORAGE)
    """The bytes that each server stores, like `"64 GB"`."""
    upload: Rate | None = Field(None, gt=0)
    """Each server's upload rate, like `"20 Mbit/s"`. Dividing it by `traffic.stream_rate` gives the
    server's streams.
    """
    streams: Whole | None = Field(None, ge=1, le=MAX_STREAMS)
    """The number of responses that each server can send at once. Use it instead of `upload`."""
    price: Real | None = Field(None, ge=0)
    """The price of one server for a month. Only `plan` needs it."""
    quota: Size | None = Field(None, ge=0)
    """The traffic that a server's price includes each month, like `"20 TB"`. A server that has sent
    it sends no more, unless the class has a `price_per_gb`.
    """
    price_per_gb: Real | None = Field(None, ge=0, le=1e15)
    """The price of each 10⁹ bytes that a server sends beyond its `quota`. Only `plan` needs it."""

    @property
    def monthly_cap(self) -> int | None:
        """The bytes after which a server stops sending for the rest of the month, if it does."""
        return self.quota if self.price_per_gb is None else None

    @model_validator(mode="after")
    def _one_bandwidth(self) -> Self:
        if (self.upload is None) == (self.streams is None):
            raise ValueError(f"{self.name!r} needs either upload or streams")
        if self.monthly_cap == 0:
            raise ValueError(
                f"{self.name!r} could send nothing; raise its quota, or price its traffic"
            )
        if not self.name.isprintable():
            raise ValueError(f"the name {self.name!r} has a character that cannot be printed")
        return self

    def group(self, stream_rate: int) -> Group:
        streams = self.streams or (self.upload or 0) // stream_rate
        return Group(self.name, self.count, self.storage, streams)


class Cluster(Section):
    servers: Whole = Field(200, ge=1, le=MAX_SERVERS)
    """The number of edge servers, m. Each serves one request at a time."""
    slots: Whole = Field(6, ge=1, le=100_000)
    """The number of contents that each server stores, d."""
    fleet: tuple[ServerClass, ...] | None = Field(None, min_length=1, max_length=MAX_CLASSES)
    """Classes of servers that store bytes and have several streams. Use it instead of `servers` and
    `slots`.
    """
    upload_rate: UploadRate | None = Field(None, gt=0)
    """An edge's upload rate, like `"20 Mbit/s"`. With `service = "size"`, it sets how long a live
    response takes.
    """
    copy_time: Real = Field(0.0, ge=0, le=1000)
    """The time until a new replica can serve. In a fleet, a copy from a peer takes at least as long
    as a response.
    """
    churn: Churn | None = None
    """Makes servers fail and return at random, in the simulator."""
    zones: tuple[Zone, ...] = Field((), max_length=MAX_ZONES)
    """Groups of servers, each with the viewers who are near them. See [Zones](zones.md)."""
    cross_zone_cost: Share = Field(0.25, ge=0, le=1)
    """The cost of a byte between two zones, where a byte from the origin costs 1."""
    geo_database: Paths | None = None
    """An MMDB file, or a list of them, in which the zones' `asns` and `countries` are looked up."""

    @property
    def zone_names(self) -> list[str]:
        """The name for each zone's number, `NO_ZONE` included."""
        return [NO_ZONE_NAME, *(zone.name for zone in self.zones)]

    @property
    def class_zones(self) -> list[int]:
        """The number of each class's zone. Without a fleet there is one class, in `NO_ZONE`."""
        if self.fleet is None:
            return [NO_ZONE]
        numbers = self._zone_numbers()
        return [numbers[normalised_key(each.zone or NO_ZONE_NAME)] for each in self.fleet]

    def zone_number(self, name: str | None) -> int:
        """Return the number of the zone with this name, or raise InputError. None is no zone."""
        if (number := self._zone_numbers().get(normalised_key(name or NO_ZONE_NAME))) is None:
            raise InputError(unknown_zone(name or "", self.zone_names[1:]))
        return number

    def _zone_numbers(self) -> dict[str, int]:
        return {normalised_key(name): number for number, name in enumerate(self.zone_names)}

    @field_validator("fleet", "zones", mode="before")
    @classmethod
    def _a_list(cls, tables: Any, info: ValidationInfo) -> Any:
        if isinstance(tables, dict):
            what = "classes" if info.field_name == "fleet" else "zones"
            raise ValueError(f"is a list of {what}; begin each with [[cluster.{info.field_name}]]")
        return tables

    @model_validator(mode="after")
    def _zones_are_consistent(self) -> Self:
        check_zones(self.zones)
        known = self._zone_numbers()
        for each in self.fleet or ():
            if each.zone and normalised_key(each.zone) not in known:
                refusal = unknown_zone(each.zone, self.zone_names[1:])
                raise ValueError(f"the class {each.name!r} is in an unknown zone: {refusal}")
        for zone in self.zones:
            if (zone.asns or zone.countries) and self.geo_database is None:
                key = "asns" if zone.asns else "countries"
                raise ValueError(f"the zone {zone.name!r} has {key}, which need a geo_database")
        return self

    @model_validator(mode="after")
    def _one_description(self) -> Self:
        if self.fleet is None:
            if self.servers * self.slots > MAX_SLOTS_IN_ALL:
                raise ValueError(f"servers × slots may be at most {MAX_SLOTS_IN_ALL:,}")
            return self
        if given := sorted({"servers", "slots"} & self.model_fields_set):
            raise ValueError(f"fleet and {given[0]} exclude each other; keep one")
        names = Counter(normalised_key(each.name) for each in self.fleet)
        if twice := [name for name, count in names.items() if count > 1]:
            raise ValueError(f"two classes of the fleet are named {twice[0]!r}")
        servers = sum(each.count for each in self.fleet)
        if not 1 <= servers <= MAX_SERVERS:
            raise ValueError(f"a fleet has from 1 to {MAX_SERVERS:,} servers, not {servers:,}")
        if sum(each.count * each.storage for each in self.fleet) > MAX_STORAGE:
            raise ValueError("a fleet stores at most 4 EiB in all")
        object.__setattr__(self, "servers", servers)
        return self

    @model_serializer(mode="wrap")
    def _without_what_is_replaced(self, serialize: SerializerFunctionWrapHandler) -> Any:
        """Leave out `servers` and `slots` for a fleet, so that the result can be loaded again."""
        replaced = ("servers", "slots") if self.fleet else ()
        return {key: value for key, value in serialize(self).items() if key not in replaced}
