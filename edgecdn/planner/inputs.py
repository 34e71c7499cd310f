"""What a plan is asked, and what a fleet costs by its terms."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cdn_core.scenario.cluster import MAX_SERVERS, MAX_STORAGE, MAX_STREAMS
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand
from edgecdn.planner.billing import Tariff, Usage
from edgecdn.planner.server_options import ServerCounts

_AMPLE_FACTOR = 4
"""With this many times the storage and streams that the log can use, more servers gain nothing."""


class Candidate(NamedTuple):
    counts: ServerCounts
    usage: Usage
    offload: float
    shortfall: float
    """By how much the offload misses the target."""
    server_cost: float
    bill: float

    @property
    def cost(self) -> float:
        return self.server_cost + self.bill

    @property
    def rank(self) -> tuple[float, float, int]:
        """The lower, the better."""
        return self.shortfall, self.cost, sum(self.counts)


@dataclass(frozen=True)
class PlanInputs:
    prices: tuple[float, ...]
    tariff: Tariff
    before: Usage
    target: float | None
    reserve: float
    ceiling: float
    """The offload that no fleet can pass."""
    most: ServerCounts
    """In each class, the servers beyond which more are of no use."""

    @property
    def least_bill(self) -> float:
        return self.tariff.bill(Usage(self.before.monthly_bytes * (1 - self.ceiling), 0))

    def with_reserve(self, count: int) -> int:
        """The servers to pay for, so that `count` are left when the reserve is offline."""
        return math.ceil(round(count / (1 - self.reserve), 9))

    def capped(self, counts: ServerCounts) -> ServerCounts:
        return tuple(map(min, counts, self.most))

    def server_cost(self, counts: ServerCounts) -> float:
        return sum(
            self.with_reserve(n) * price for n, price in zip(counts, self.prices, strict=True)
        )

    def candidate(self, counts: ServerCounts, usage: Usage) -> Candidate:
        offload = 1 - usage.monthly_bytes / self.before.monthly_bytes
        shortfall = max(self.target - offload, 0) if self.target else 0
        bill = self.tariff.bill(usage)
        return Candidate(counts, usage, offload, shortfall, self.server_cost(counts), bill)


def offload_ceiling(scenario: Scenario, demand: Demand) -> float:
    """Servers start empty, so the origin sends each content once, and always if it fits on none."""
    asked, largest = demand.shares * demand.sent, max(group.storage for group in scenario.groups)
    assert demand.trace is not None
    once = np.minimum(demand.sizes / demand.trace.requests, asked)
    return 1 - float(np.where(demand.sizes <= largest, once, asked).sum() / asked.sum())


def ample_counts(scenario: Scenario, demand: Demand) -> ServerCounts:
    assert demand.trace is not None
    times, traffic, groups = demand.trace.times, scenario.traffic, scenario.groups
    ends = times + demand.logged_bytes() * ((1 + traffic.growth) / traffic.stream_rate)
    ends.sort()
    at_once = int((np.arange(1, len(times) + 1) - ends.searchsorted(times)).max())
    counts = []
    for _, _, storage, streams in groups:
        needed = demand.sizes[demand.sizes <= storage].sum() / storage + at_once / streams
        allowed = min(MAX_SERVERS, MAX_STREAMS // streams, MAX_STORAGE // storage) // len(groups)
        counts.append(max(min(math.ceil(_AMPLE_FACTOR * needed), allowed), 1))
    return tuple(counts)
