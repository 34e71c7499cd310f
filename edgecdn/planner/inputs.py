"""The inputs of the search for a fleet, and the costs that they give each candidate."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cdn_core.scenario.cluster import MAX_SERVERS, MAX_STORAGE, MAX_STREAMS
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand
from edgecdn.planner.server_options import ServerCounts
from edgecdn.planner.sites import Sites
from edgecdn.planner.tariff import Tariff, Usage

_AMPLE_FACTOR = 4
"""A class may grow to this many times the storage and the streams that the log can use. More
servers would gain nothing, and would only widen the search.
"""


class Goal(NamedTuple):
    """What the user asks of a plan."""

    tariff: Tariff
    target: float | None = None
    reserve: float = 0.0
    cross_zone_cost: float = 0.0


class CandidateFleet(NamedTuple):
    """A fleet that has been replayed, with its monthly costs."""

    counts: ServerCounts
    usage: Usage
    offload: float
    shortfall: float
    """How far the offload is below the target, or 0 if it meets the target."""
    server_cost: float
    """The servers' prices, and what they charge for traffic beyond their quotas."""
    bill: float
    """What the origin still charges."""
    cross_zone_bill: float
    """What the bytes between zones cost."""

    @property
    def cost(self) -> float:
        return self.server_cost + self.bill + self.cross_zone_bill

    @property
    def rank(self) -> tuple[float, float, int]:
        """The key that sorts the best candidate first. The target matters more than the cost."""
        return self.shortfall, self.cost, sum(self.counts)


@dataclass(frozen=True)
class PlanInputs:
    prices: tuple[float, ...]
    """The monthly price of one server of each class."""
    goal: Goal
    before: Usage
    """The origin's traffic without edges."""
    ceiling: float
    """The byte offload that no fleet can exceed."""
    most: ServerCounts
    """For each class, the number of servers beyond which more are of no use."""
    sites: Sites | None = None
    """Where the classes are. It is None without zones."""

    @property
    def bill_before(self) -> float:
        return self.goal.tariff.bill(self.before)

    @property
    def cross_zone_price(self) -> float:
        """The price of a byte between zones: a share of the origin's mean price without edges."""
        return self.goal.cross_zone_cost * self.goal.tariff.mean_price(self.before)

    @property
    def least_bill(self) -> float:
        """A lower bound on the origin's bill, whatever the fleet."""
        return self.goal.tariff.bill(Usage(self.before.monthly_bytes * (1 - self.ceiling), 0))

    def with_reserve(self, count: int) -> int:
        """Return how many servers to pay for, so that `count` remain with the reserve offline."""
        return math.ceil(round(count / (1 - self.goal.reserve), 9))

    def capped(self, counts: ServerCounts) -> ServerCounts:
        return tuple(map(min, counts, self.most))

    def scaled(
        self, counts: ServerCounts, factor: float, rounded: Callable[[float], int] = round
    ) -> ServerCounts:
        if self.sites:
            return self.sites.scaled(counts, factor, rounded)
        return tuple(rounded(count * factor) for count in counts)

    def server_cost(self, counts: ServerCounts) -> float:
        return sum(
            self.with_reserve(n) * price for n, price in zip(counts, self.prices, strict=True)
        )

    def candidate(self, counts: ServerCounts, usage: Usage) -> CandidateFleet:
        offload = 1 - usage.monthly_bytes / self.before.monthly_bytes
        shortfall = max(self.goal.target - offload, 0) if self.goal.target else 0
        servers = self.server_cost(counts) + usage.traffic_cost
        bills = self.goal.tariff.bill(usage), self.cross_zone_price * usage.monthly_cross_zone_bytes
        return CandidateFleet(counts, usage, offload, shortfall, servers, *bills)


def offload_ceiling(scenario: Scenario, demand: Demand) -> float:
    """Return the byte offload of unlimited servers that start empty.

    The origin still sends each content once, and sends it every time if no server can store it. Of
    a content that is cut, it need send only the slices that are asked for.
    """
    trace, slice_size = demand.trace, scenario.catalog.slice_bytes or np.inf
    assert trace is not None
    asked, largest = trace.counts() * demand.sent, max(group.storage for group in scenario.groups)
    needed = demand.sizes
    if trace.sent is not None and demand.sizes.max() > slice_size:
        longest = np.zeros(demand.contents, trace.sent.dtype)
        np.maximum.at(longest, trace.contents, trace.sent)
        needed = np.where(demand.sizes > slice_size, np.minimum(longest, needed), needed)
    fits = (np.minimum(demand.sizes, slice_size) <= largest) & ~demand.passed
    return 1 - float(np.where(fits, np.minimum(needed, asked), asked).sum() / asked.sum())


def ample_counts(scenario: Scenario, demand: Demand, monthly_bytes: float) -> ServerCounts:
    """Return, for each class, a number of servers that could amply serve the whole log alone."""
    assert demand.trace is not None
    times, traffic, groups = demand.trace.times, scenario.traffic, scenario.groups
    ends = times + demand.logged_bytes() * ((1 + traffic.growth) / traffic.stream_rate)
    ends.sort()
    at_once = int((np.arange(1, len(times) + 1) - ends.searchsorted(times)).max())
    counts, pieces = [], np.minimum(demand.sizes, scenario.catalog.slice_bytes or np.inf)
    for (_, _, storage, streams), each in zip(groups, scenario.cluster.fleet or (), strict=True):
        needed = demand.sizes[(pieces <= storage) & ~demand.passed].sum() / storage
        needed += at_once / streams + (monthly_bytes / each.quota if each.quota else 0)
        allowed = min(MAX_SERVERS, MAX_STREAMS // streams, MAX_STORAGE // storage) // len(groups)
        counts.append(max(min(math.ceil(_AMPLE_FACTOR * needed), allowed), 1))
    return tuple(counts)
