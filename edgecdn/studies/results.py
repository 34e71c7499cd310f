"""What a simulation returns."""

from dataclasses import asdict, dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand, Floats
from edgecdn.studies.intervals import Interval

FORMAT = 1
"""The version of the JSON and CSV that results are saved as."""

BYTE_FIGURES = (
    *("bytes", "origin_bytes", "peer_bytes"),
    *("byte_offload", "byte_offload_interval", "byte_offload_bound"),
)


def header(kind: str, scenario: Scenario | None) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "kind": kind,
        "version": version("edgecdn"),
        "scenario": scenario and scenario.model_dump(mode="json", exclude_none=True),
    }


@dataclass(frozen=True)
class Contents:
    """One value for each content, in order of popularity."""

    rates: Floats
    replicas: NDArray[Any]
    loss_rates: Floats
    mean_available: Floats
    ids: list[str] | None = None
    """Their names in the log, if there is one."""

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
    """One value for each step of time, the warm-up included, as the mean of the runs."""

    time: Floats
    """When the step ends."""
    requests: Floats
    inefficiency: Floats
    origin_load: Floats
    busy_servers: Floats
    top_replicas: Floats
    """The mean for the most popular tenth of the contents, at the end of the step."""
    bottom_replicas: Floats
    """And for the least popular tenth."""
    bytes: Floats
    byte_offload: Floats


@dataclass(frozen=True)
class ClassUse:
    name: str
    utilisation: float
    """The share of its streams that were busy: with hits, misses passing through, or uploads."""
    bytes: int
    """What it sent to viewers from its stores."""


@dataclass(frozen=True)
class SimulationResult:
    """Counts are totals over the runs, and cover the time after the warm-up."""

    scenario: Scenario
    policy: str
    """What ran, as `compare` would take it."""
    warmup: float
    duration: float
    runs: int
    requests: int
    losses: int
    virtual_losses: int
    origin_copies: int
    peer_copies: int
    interrupted: int
    """Those of the losses that were services cut short by a failing server."""
    bytes: int
    origin_bytes: int
    peer_bytes: int
    inefficiency: float
    interval: Interval
    origin_load: float
    origin_load_interval: Interval
    floor: float
    byte_offload: float
    byte_offload_interval: Interval
    byte_offload_bound: float
    classes: list[ClassUse]
    run_inefficiencies: Floats
    run_origin_loads: Floats
    run_byte_offloads: Floats
    contents: Contents
    series: Series
    notes: list[str]
    wall_seconds: float

    def byte_figures(self) -> dict[str, Any]:
        figures = {name: getattr(self, name) for name in BYTE_FIGURES}
        return figures | {"classes": [asdict(each) for each in self.classes]}

    def to_dict(self) -> dict[str, Any]:
        parts = {"contents": self.contents.to_dict(), "series": asdict(self.series)}
        return vars(self) | self.byte_figures() | parts | header("simulation", self.scenario)
