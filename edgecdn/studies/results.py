"""The classes that hold a simulation's result. docs/python.md describes their public fields."""

from dataclasses import asdict, dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand, Floats
from cdn_core.zone_figures import ZoneFlow, ZoneUse
from edgecdn.studies.intervals import Interval

FORMAT = 1
"""The version of the JSON and CSV formats in which results are saved."""

BYTE_FIGURES = (
    *("bytes", "origin_bytes", "peer_bytes"),
    *("byte_offload", "byte_offload_interval", "byte_offload_bound"),
    *("cross_zone_bytes", "local_share", "cost", "cost_interval"),
)


def header(kind: str, scenario: Scenario | None) -> dict[str, Any]:
    """Return the keys with which every saved result says where it came from."""
    return {
        "format": FORMAT,
        "kind": kind,
        "version": version("edgecdn"),
        "scenario": scenario and scenario.model_dump(mode="json", exclude_none=True),
    }


@dataclass(frozen=True)
class Contents:
    """Arrays with one value for each content, in order of popularity."""

    rates: Floats
    replicas: NDArray[Any]
    loss_rates: Floats
    mean_available: Floats
    ids: list[str] | None = None
    """The contents' names in the log, if the traffic comes from one."""

    @classmethod
    def ranked(cls, demand: Demand, rate: float, *columns: NDArray[Any]) -> "Contents":
        order = popularity_order(demand)
        ids = [demand.trace.ids[c] for c in order] if demand.trace else None
        replicas, loss_rates, mean_available = (column[order] for column in columns)
        return cls(demand.shares[order] * rate, replicas, loss_rates, mean_available, ids)

    def to_dict(self) -> dict[str, Any]:
        return {name: column for name, column in vars(self).items() if column is not None}


def popularity_order(demand: Demand) -> NDArray[np.intp]:
    return np.argsort(-demand.shares, kind="stable")


@dataclass(frozen=True)
class Series:
    """Arrays with one value for each step of time, the warm-up included, averaged over the runs."""

    time: Floats
    """The time at which the step ends."""
    requests: Floats
    inefficiency: Floats
    origin_load: Floats
    busy_servers: Floats
    top_replicas: Floats
    """The mean replicas of the most popular tenth of the contents, at the end of the step."""
    bottom_replicas: Floats
    """The mean replicas of the least popular tenth."""
    bytes: Floats
    byte_offload: Floats


@dataclass(frozen=True)
class ClassUse:
    """How much one class of servers was used."""

    name: str
    utilisation: float
    """The mean share of its streams that were busy with hits, pull-throughs or copies to peers."""
    bytes: int
    """The bytes that it sent to viewers from its own replicas."""


@dataclass(frozen=True)
class SimulationResult:
    """What `simulate` returns. Counts cover the time after the warm-up, summed over the runs."""

    scenario: Scenario
    policy: str
    """The policy that ran, spelled as `compare` takes it."""
    warmup: float
    duration: float
    runs: int
    requests: int
    losses: int
    virtual_losses: int
    origin_copies: int
    peer_copies: int
    interrupted: int
    """How many of the losses were services that a failing server cut short."""
    bytes: int
    origin_bytes: int
    peer_bytes: int
    cross_zone_bytes: int
    inefficiency: float
    interval: Interval
    origin_load: float
    origin_load_interval: Interval
    floor: float
    byte_offload: float
    byte_offload_interval: Interval
    byte_offload_bound: float
    local_share: float
    cost: float
    cost_interval: Interval
    classes: list[ClassUse]
    zones: list[ZoneUse]
    zone_flows: list[ZoneFlow]
    run_inefficiencies: Floats
    run_origin_loads: Floats
    run_byte_offloads: Floats
    contents: Contents
    series: Series
    notes: list[str]
    wall_seconds: float

    def byte_figures(self) -> dict[str, Any]:
        figures = {name: getattr(self, name) for name in BYTE_FIGURES}
        lists = {name: getattr(self, name) for name in ("classes", "zones", "zone_flows")}
        return figures | {name: [asdict(each) for each in rows] for name, rows in lists.items()}

    def to_dict(self) -> dict[str, Any]:
        parts = {"contents": self.contents.to_dict(), "series": asdict(self.series)}
        return vars(self) | self.byte_figures() | parts | header("simulation", self.scenario)
