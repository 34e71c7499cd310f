"""The figures of a plan. docs/planning.md describes the public fields."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Generic, Literal, Self, TypeVar

from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Floats
from cdn_core.zone_figures import ZoneFlow, ZoneUse
from edgecdn.studies.results import header

T = TypeVar("T")


@dataclass(frozen=True)
class BeforeAfter(Generic[T]):
    """A figure without edges, and with the plan. Both include the planned growth of the traffic."""

    before: T
    after: T


@dataclass(frozen=True)
class FleetEntry:
    """One class of servers, and how many of them to pay for in one zone."""

    name: str
    zone: str | None
    count: int
    spare: int
    """How many of `count` are the reserve, which is assumed to be offline."""
    price: float
    storage: int
    upload_bits_per_second: int
    quota: int | None
    price_per_gb: float | None


@dataclass(frozen=True)
class CurvePoint:
    """The chosen mix of servers at one size."""

    servers: int
    server_cost: float
    monthly_cost: float
    byte_offload: float
    lru_byte_offload: float
    byte_offload_bound: float


@dataclass(frozen=True)
class TopContent:
    """One of the contents that sent the most bytes in the log."""

    id: str
    requests: int
    bytes: int


@dataclass(frozen=True)
class LogSummary:
    files: list[str]
    start: float
    """When the first five-minute interval begins, on the log's clock."""
    seconds: float
    requests: int
    contents: int
    catalog_bytes: int
    heaviest: list[TopContent]


@dataclass(frozen=True)
class PriceTier:
    price_per_gb: float
    up_to_bytes: int | None


@dataclass(frozen=True)
class Assumptions:
    price_per_gb: float | None
    """The price of a GB. With tiers, it is the mean price of the traffic without edges."""
    tiers: list[PriceTier]
    price_per_mbit: float | None
    price_per_request: float | None
    cross_zone_price_per_gb: float | None
    """The price of a GB between zones. It is None without zones."""
    currency: str | None
    target: float | None
    growth: float
    reserve: float
    typical_classes: bool
    stream_bits_per_second: int
    viewer_rate_from: Literal["option", "scenario", "log", "fastest class", "default"]
    policy: str
    slice_size: int


@dataclass(frozen=True)
class OneServerDown:
    """The plan's figures for a month without the server whose loss hurts most."""

    name: str
    """That server's class."""
    zone: str | None
    byte_offload: float
    p95_bits_per_second: float
    monthly_cost: float


@dataclass(frozen=True)
class Backtest:
    """What the plan for the earlier half of the log promised, and what the later half gave."""

    split: float
    """When the later half begins, on the log's clock."""
    fleet: list[FleetEntry]
    planned_byte_offload: float
    planned_monthly_cost: BeforeAfter[float]
    byte_offload: float
    monthly_cost: BeforeAfter[float]


@dataclass(frozen=True)
class Between:
    low: float
    high: float


@dataclass(frozen=True)
class Uncertainty:
    """Something that the log does not settle, and how far it could move the plan's figures."""

    cause: str
    byte_offload: Between
    monthly_cost: Between
    text: str


@dataclass(frozen=True)
class SampleSummary:
    """The size of the sample that the search used, and its errors at the chosen fleet.

    An error is the sample's estimate minus the figure from the whole log.
    """

    requests: int
    contents: int
    byte_offload_error: float
    monthly_cost_error: float


@dataclass(frozen=True)
class PlanResult:
    fleet: list[FleetEntry]
    monthly_cost: BeforeAfter[float]
    server_cost: float
    """The servers' part of `monthly_cost.after`."""
    server_traffic_cost: float
    """The part of `server_cost` that pays for traffic beyond the servers' quotas."""
    cross_zone_bill: float
    """The part of `monthly_cost.after` that pays for the bytes between zones."""
    monthly_cross_zone_bytes: float
    monthly_bytes: BeforeAfter[float]
    monthly_requests: BeforeAfter[float]
    p95_bits_per_second: BeforeAfter[float]
    bytes: int
    """The bytes that the log asks for."""
    origin_bytes: int
    byte_offload: float
    cross_zone_bytes: int
    local_share: float
    cost: float
    """The origin's bytes and the weighted bytes between zones, as a share of `bytes`."""
    zones: list[ZoneUse]
    zone_flows: list[ZoneFlow]
    viewer_bits_per_second: int
    one_server_down: OneServerDown | None
    backtest: Backtest | None
    uncertainties: list[Uncertainty]
    curve: list[CurvePoint]
    bits_per_second: BeforeAfter[Floats]
    """The origin's rate in each five-minute interval. `after` is from a typical run."""
    log: LogSummary
    assumptions: Assumptions
    sample: SampleSummary | None
    notes: list[str]
    scenario: Scenario | None
    """The scenario that replays the log on the planned fleet, or None if the plan buys no servers.
    """
    runner_up: Self | None = None
    """If no fleet pays, the plan for the fleet that came closest."""

    @property
    def saving(self) -> float:
        return self.monthly_cost.before - self.monthly_cost.after

    def to_dict(self) -> dict[str, Any]:
        data = asdict(replace(self, scenario=None, runner_up=None))
        data["runner_up"] = self.runner_up and self.runner_up.to_dict()
        data["bits_per_second"] = {k: v.tolist() for k, v in data["bits_per_second"].items()}
        return data | header("plan", self.scenario)
