"""What `plan` returns."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Generic, TypeVar

from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Floats
from edgecdn.studies.results import header

T = TypeVar("T")


@dataclass(frozen=True)
class Change(Generic[T]):
    """Without edges, and with the plan. Both are for the traffic once it has grown."""

    before: T
    after: T


@dataclass(frozen=True)
class Order:
    """One class of the menu, and how many of it to pay for."""

    name: str
    count: int
    spare: int
    """Those of `count` that are taken to be offline."""
    price: float
    storage: int
    upload_bits_per_second: int


@dataclass(frozen=True)
class Point:
    servers: int
    server_cost: float
    monthly_cost: float
    byte_offload: float
    lru_byte_offload: float
    byte_offload_bound: float


@dataclass(frozen=True)
class Content:
    id: str
    requests: int
    bytes: int


@dataclass(frozen=True)
class Log:
    files: list[str]
    start: float
    """Of the first five-minute interval, on the log's clock."""
    seconds: float
    requests: int
    contents: int
    catalog_bytes: int
    heaviest: list[Content]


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
class Sample:
    """The errors are what it said of the chosen fleet, less what the whole log says."""

    requests: int
    contents: int
    byte_offload_error: float
    monthly_cost_error: float


@dataclass(frozen=True)
class Plan:
    fleet: list[Order]
    monthly_cost: Change[float]
    server_cost: float
    """The servers' part of the cost after."""
    monthly_bytes: Change[float]
    p95_bits_per_second: Change[float]
    bytes: int
    """Asked for in the log."""
    origin_bytes: int
    byte_offload: float
    curve: list[Point]
    bits_per_second: Change[Floats]
    """The origin's, in each five-minute interval. With edges, those of a typical run."""
    log: Log
    assumptions: Assumptions
    sample: Sample | None
    notes: list[str]
    scenario: Scenario | None
    """The fleet at work on the log, unless it has no servers."""
    runner_up: "Plan | None" = None
    """Where no fleet pays, the plan for the one that came closest."""

    @property
    def saving(self) -> float:
        return self.monthly_cost.before - self.monthly_cost.after

    def to_dict(self) -> dict[str, Any]:
        data = asdict(replace(self, scenario=None, runner_up=None))
        data["runner_up"] = self.runner_up and self.runner_up.to_dict()
        data["bits_per_second"] = {k: v.tolist() for k, v in data["bits_per_second"].items()}
        return data | header("plan", self.scenario)

    def save_scenario(self, path: str | Path) -> None:
        """As a file that `simulate` and `up` run from any directory."""
        from edgecdn.planner.scenario_file import scenario_text

        Path(path).write_text(scenario_text(self), encoding="utf-8")

    def save_report(self, path: str | Path, scenario_file: str | Path | None = None) -> None:
        """As one HTML page, which ends with the commands that run `scenario_file`."""
        from edgecdn.planner.report import report_text

        Path(path).write_text(report_text(self, scenario_file), "utf-8", "backslashreplace")
