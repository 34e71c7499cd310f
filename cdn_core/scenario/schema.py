"""The `Scenario` class, its `[catalog]` and `[traffic]` tables, and the checks across tables."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    PrivateAttr,
    SerializerFunctionWrapHandler,
    field_serializer,
    model_serializer,
    model_validator,
)

from cdn_core.scenario.cache_rules import MAX_RULES, CacheRule
from cdn_core.scenario.cluster import MAX_STREAMS, Cluster, Group
from cdn_core.scenario.log_options import LogOptions
from cdn_core.scenario.origin import checked_host, checked_origin, without_credentials
from cdn_core.scenario.policy import Policy
from cdn_core.scenario.section import (
    AnyCase,
    Duration,
    Paths,
    PlainSize,
    Rate,
    Real,
    Section,
    Share,
    Size,
    Whole,
)
from cdn_core.scenario.traffic_changes import Daily, Drift, Flash, Releases

MAX_CONTENTS = 50_000_000
MAX_SIZE = 2**40
DEFAULT_SLICE_SIZE, MIN_SLICE_SIZE, MAX_SLICE_SIZE = 8 * 10**6, 1000, 256 * 2**20


def _default_unless(data: Any, key: str, *alternatives: str) -> Any:
    """Of keys that exclude each other, allow only one, and drop the default of `key` for it."""
    if not isinstance(data, dict):
        return data
    given = [name for name in (key, *alternatives) if data.get(name) is not None]
    if len(given) > 1:
        raise ValueError(f"{given[0]} and {given[1]} exclude each other; keep one")
    if not given:
        return {name: value for name, value in data.items() if name != key}
    return {key: None, **data}


class Catalog(Section):
    contents: Whole | None = Field(60, ge=1, le=MAX_CONTENTS)
    """The number of generated contents, n. Their ids are `"0"`, `"1"`, … in order of popularity."""
    size: PlainSize = Field(16 * 1024, ge=1, le=MAX_SIZE)
    """The mean size of a generated content, in bytes or like `"16 KiB"`."""
    size_cv: Share = Field(0.0, ge=0, le=100)
    """The standard deviation of those sizes, divided by their mean. Sizes are lognormal, and
    independent of popularity.
    """
    directory: Path | None = None
    """Serve the files in this folder instead. Their ids are their relative paths, and their sorted
    order is their order of popularity.
    """
    origin: Annotated[str, AfterValidator(checked_origin)] | None = Field(None, repr=False)
    """Cache this web server or bucket instead, like `"https://files.example.org/"`. A simulation
    of it needs a log of its requests, as `traffic.trace`.
    """
    slice_size: Size | None = Field(None, ge=0, le=MAX_SLICE_SIZE)
    """A larger content is cut into [slices](slices.md) of this size. The default is `"8 MB"` for an
    origin. Otherwise, and with 0, contents are whole. A study of slices needs a fleet.
    """
    max_contents: Whole = Field(100_000, ge=100, le=MAX_CONTENTS)
    """The most contents of an origin that the coordinator knows at once, whether stored or not."""
    max_slices: Whole | None = Field(None, ge=100, le=MAX_CONTENTS)
    """The same for slices. The default is four times what the servers can store, within
    [limits](slices.md#limits).
    """
    default_max_age: Duration | None = Field(None, ge=0)
    """The seconds for which a response is fresh if the origin does not say. The default is a tenth
    of the content's age.
    """
    error_max_age: Duration = Field(3.0, ge=0, le=3600)
    """The seconds for which an error such as a 404 or a 503 is remembered, if it does not say."""
    shield_storage: Size = Field(2 * 10**9, ge=0)
    """The most that the gateway keeps of what edges store, so that it need not ask the origin when
    they are busy or away.
    """
    origin_timeout: Real = Field(10.0, ge=0.1, le=300)
    """The seconds that an origin may take to answer, or may pause within a body."""
    follow_redirects_to: tuple[Annotated[str, AfterValidator(checked_host)], ...] = ()
    """The hosts to which the gateway follows the origin's redirects, like `["files.example"]`."""
    rules: tuple[CacheRule, ...] = Field((), max_length=MAX_RULES)
    """What the origin's headers do not say. The first rule whose `path` matches applies."""

    @property
    def slice_bytes(self) -> int:
        """The slice size in effect, or 0 if contents are whole."""
        if self.slice_size is None:
            return DEFAULT_SLICE_SIZE if self.origin else 0
        return self.slice_size

    @property
    def has_keys(self) -> bool:
        """Whether a log's queries are keyed as a cluster keys them, and not simply dropped."""
        return bool(self.origin or self.rules)

    @model_validator(mode="after")
    def _slices_are_not_tiny(self) -> Self:
        if 0 < self.slice_bytes < MIN_SLICE_SIZE:
            raise ValueError(
                f"slice_size is {self.slice_size} bytes; give at least {MIN_SLICE_SIZE:,} bytes,"
                ' like "8 MB", or 0 for whole contents'
            )
        return self

    @model_validator(mode="after")
    def _a_bucket_gets_only_reads(self) -> Self:
        is_bucket = (self.origin or "").startswith("s3:")
        if is_bucket and any(rule.check_each or rule.writes for rule in self.rules):
            raise ValueError(
                "an s3:// origin is read with the gateway's own credentials, so check_each and"
                " writes cannot apply; for presigned URLs, give the bucket's https:// address"
            )
        return self

    @field_serializer("origin")
    def _never_with_a_password(self, origin: str | None) -> str | None:
        return origin and without_credentials(origin)

    @model_validator(mode="before")
    @classmethod
    def _one_source(cls, data: Any) -> Any:
        return _default_unless(data, "contents", "directory", "origin")


class PopularityClass(Section):
    contents: Whole = Field(ge=1, le=MAX_CONTENTS)
    """The number of contents in the class."""
    weight: Real = Field(gt=0, le=1e15)
    """The request rate of each of these contents, relative to the other classes."""
    replicas: Whole | None = Field(None, ge=0)
    """The replicas of each of these contents under `placement = "given"`."""


class Traffic(Section):
    load: Share = Field(0.8, ge=1e-6, le=100)
    """The offered load, ρ: the requests in one mean service time, divided by the number of streams.
    """
    demand: Rate | None = Field(None, gt=0)
    """The bandwidth that viewers ask for, like `"200 Gbit/s"`. Unlike `load`, which it replaces, it
    does not grow with the fleet.
    """
    stream_rate: Rate = Field(625_000, gt=0)
    """The speed at which a fleet sends one response. The default is `"5 Mbit/s"`."""
    zipf: Real | None = Field(1.2, ge=0, le=10)
    """The content of rank i is asked for in proportion to i^−zipf."""
    classes: tuple[PopularityClass, ...] | None = Field(None, min_length=1)
    """Classes of equally popular contents. Use it instead of `zipf`."""
    watch: Share = Field(1.0, ge=1e-6, le=1)
    """The mean share of a content that a viewer watches before leaving,
    like `"20%"`. Every viewer starts at the beginning.
    """
    service_seconds: Real = Field(0.5, ge=0.001, le=86_400)
    """The seconds that one mean service takes in the live cluster."""
    service: Annotated[Literal["exponential", "constant", "lognormal", "size"], AnyCase] = (
        "exponential"
    )
    """The distribution of service times. With `size` they are in proportion to the contents' sizes.
    """
    service_cv: Real = Field(2.0, gt=0, le=100)
    """The standard deviation of `lognormal` service times, divided by their mean."""
    drift: Drift | None = None
    """Makes contents wander at random through the popularity ranks."""
    releases: Releases | None = None
    """Regularly turns the least popular content into the most popular one, and moves the others
    down a rank.
    """
    flash: Flash | None = None
    """Adds flash crowds, each of which asks for one unpopular content."""
    daily: Daily | None = None
    """Makes the load rise and fall as a sine wave."""
    trace: Paths | None = None
    """Take the requests from this access log, or from this list of logs, instead of `zipf`."""
    replay: Annotated[Literal["scaled", "real-time", "irm"], AnyCase] = "scaled"
    """How the log is used: replayed at `load`, replayed at its own pace, or as the popularities of
    Poisson traffic.
    """
    growth: Share = Field(0.0, gt=-1, le=1000)
    """Under `real-time`, the log's requests come this much faster, like `"50%"`."""
    learn: Share | None = Field(None, gt=0, le=1)
    """Placements see only this first share of the log's requests. By default they see them all."""
    log: LogOptions = LogOptions()
    """How to read the log."""

    @property
    def is_replay(self) -> bool:
        """Whether the requests are the log's own, and not drawn at random."""
        return self.trace is not None and self.replay != "irm"

    @property
    def changes(self) -> list[str]:
        """The names of the changes over time that are turned on."""
        return [name for name in ("drift", "releases", "flash", "daily") if getattr(self, name)]

    @model_validator(mode="after")
    def _replays_are_left_alone(self) -> Self:
        if self.is_replay and self.changes:
            raise ValueError(f'{self.changes[0]} cannot change a replayed log; set replay = "irm"')
        return self

    @model_validator(mode="after")
    def _one_volume(self) -> Self:
        if self.demand is not None and "load" in self.model_fields_set:
            raise ValueError("load and demand exclude each other; keep one")
        return self

    @model_serializer(mode="wrap")
    def _without_what_is_replaced(self, serialize: SerializerFunctionWrapHandler) -> Any:
        return {k: value for k, value in serialize(self).items() if k != "load" or not self.demand}

    @model_validator(mode="before")
    @classmethod
    def _one_popularity(cls, data: Any) -> Any:
        return _default_unless(data, "zipf", "classes", "trace")


@dataclass(frozen=True)
class Provenance:
    """Which keys were overridden while a scenario was loaded, and the notes that this raised.

    It takes no part in comparisons, so scenarios with the same keys are equal however they were
    made.
    """

    overridden: frozenset[str] = field(default=frozenset(), compare=False)
    notes: tuple[str, ...] = field(default=(), compare=False)


class Scenario(Section):
    """One description of a CDN: its servers, its contents, its traffic and its policy."""

    seed: Whole = Field(1, ge=0, lt=2**63)
    """The seed of the placement, of the requests and of the engine's random choices."""
    cluster: Cluster = Cluster()
    catalog: Catalog = Catalog()
    traffic: Traffic = Traffic()
    policy: Policy = Policy()
    _provenance: Provenance = PrivateAttr(Provenance())

    @property
    def provenance(self) -> Provenance:
        return self._provenance

    @property
    def groups(self) -> list[Group]:
        """The servers of each class. Without a fleet there is one class, with one stream each."""
        cluster = self.cluster
        if cluster.fleet is None:
            return [Group("server", cluster.servers, cluster.slots, 1)]
        return [each.group(self.traffic.stream_rate) for each in cluster.fleet]

    @property
    def is_paced(self) -> bool:
        """Whether a live response is slowed down to last its service time.

        An origin's contents, and a directory's on a fleet, go as fast as the viewer reads them.
        """
        return not (self.catalog.origin or (self.cluster.fleet and self.catalog.directory))

    @property
    def streams(self) -> int:
        """The streams of all servers together."""
        return sum(group.servers * group.streams for group in self.groups)

    @property
    def storage(self) -> int:
        """The storage of all servers together: bytes in a fleet, and slots otherwise."""
        return sum(group.servers * group.storage for group in self.groups)

    def with_provenance(self, provenance: Provenance) -> Self:
        copy = self.model_copy()
        copy._provenance = provenance
        return copy

    @model_validator(mode="after")
    def _servers_have_streams(self) -> Self:
        for group in self.groups:
            if group.streams == 0:
                raise ValueError(
                    f"cluster.fleet: the upload of {group.name!r} is less than one stream;"
                    " raise it, or lower traffic.stream_rate"
                )
        if self.streams > MAX_STREAMS:
            raise ValueError(f"a fleet has at most {MAX_STREAMS:,} streams, not {self.streams:,}")
        if (
            self.traffic.demand
            and self.traffic.demand > 100 * self.streams * self.traffic.stream_rate
        ):
            raise ValueError("traffic.demand is over 100 times what the servers can send")
        return self

    @model_validator(mode="after")
    def _classes_match_the_catalog(self) -> Self:
        classes, catalog = self.traffic.classes, self.catalog
        if classes is None or catalog.contents is None:
            return self
        total = sum(group.contents for group in classes)
        if total > MAX_CONTENTS:
            raise ValueError(f"traffic.classes may hold at most {MAX_CONTENTS:,} contents")
        if "contents" in catalog.model_fields_set and catalog.contents != total:
            raise ValueError(
                f"catalog.contents is {catalog.contents}, but traffic.classes holds {total}"
            )
        object.__setattr__(self, "catalog", catalog.model_copy(update={"contents": total}))
        return self

    @model_validator(mode="after")
    def _given_replicas_fit(self) -> Self:
        if self.policy.placement != "given":
            return self
        classes, cluster = self.traffic.classes or (), self.cluster
        counts = [(g.contents, g.replicas) for g in classes if g.replicas is not None]
        if not counts or len(counts) < len(classes):
            raise ValueError('policy.placement = "given" needs replicas in all of traffic.classes')
        if max(replicas for _, replicas in counts) > cluster.servers:
            raise ValueError("traffic.classes gives a content more replicas than cluster.servers")
        wanted = sum(contents * replicas for contents, replicas in counts)
        if cluster.fleet:
            if not self.catalog.directory and wanted * self.catalog.size > self.storage:
                raise ValueError(
                    f"traffic.classes gives {wanted:,} replicas, but the fleet has room for"
                    f" {self.storage // self.catalog.size:,} of catalog.size"
                )
        elif wanted > cluster.servers * cluster.slots:
            raise ValueError(
                f"traffic.classes gives {wanted:,} replicas, but cluster.servers × cluster.slots"
                f" is {cluster.servers * cluster.slots:,}"
            )
        return self
