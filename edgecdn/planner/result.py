"""What `plan` returns."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Generic, Self, TypeVar

from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Floats
from edgecdn.studies.results import header

T = TypeVar("T")


@dataclass(frozen=True)
class BeforeAfter(Generic[T]):
    """Without edges, and with the plan. Both are for the traffic once it has grown."""

    before: T
    after: T


@dataclass(frozen=True)
class FleetEntry:
    """One class of the menu, and how many of it to pay for."""

    name: str
    count: int
    spare: int
    """Those of `count` that are taken to be offline."""
    price: float
    storage: int
    upload_bits_per_second: int


@dataclass(frozen=True)
class CurvePoint:
    servers: int
    server_cost: float
    monthly_cost: float
    byte_offload: float
    lru_byte_offload: float
    byte_offload_bound: float


@dataclass(frozen=True)
class TopContent:
    id: str
    requests: int
    bytes: int


@dataclass(frozen=True)
class LogSummary:
    files: list[str]
    start: float
    """Of the first five-minute interval, on the log's clock."""
    seconds: float
    requests: int
    contents: int
    catalog_bytes: int
    heaviest: list[TopContent]


@dataclass(frozen=True)
class Assumptions:
    price_per_gb: float | None
    price_per_mbit: float | None
    target: float | None
    growth: float
    reserve: float
    typical_classes: bool
    stream_bits_per_second: int
    policy: str


@dataclass(frozen=True)
class SampleSummary:
    """The errors are what it said of the chosen fleet, less what the whole log says."""

    requests: int
    contents: int
    byte_offload_error: float
    monthly_cost_error: float


@dataclass(frozen=True)
class PlanResult:
    fleet: list[FleetEntry]
    monthly_cost: BeforeAfter[float]
    server_cost: float
    """The servers' part of the cost after."""
    monthly_bytes: BeforeAfter[float]
    p95_bits_per_second: BeforeAfter[float]
    bytes: int
    """Asked for in the log."""
    origin_bytes: int
    byte_offload: float
    curve: list[CurvePoint]
    bits_per_second: BeforeAfter[Floats]
    """The origin's, in each five-minute interval. With edges, those of a typical run."""
    log: LogSummary
    assumptions: Assumptions
    sample: SampleSummary | None
    notes: list[str]
    scenario: Scenario | None
    """The fleet at work on the log, unless it has no servers."""
    runner_up: Self | None = None
    """Where no fleet pays, the plan for the one that came closest."""

    @property
    def saving(self) -> float:
        return self.monthly_cost.before - self.monthly_cost.after

    def to_dict(self) -> dict[str, Any]:
        data = asdict(replace(self, scenario=None, runner_up=None))
        data["runner_up"] = self.runner_up and self.runner_up.to_dict()
        data["bits_per_second"] = {k: v.tolist() for k, v in data["bits_per_second"].items()}
        return data | header("plan", self.scenario)
