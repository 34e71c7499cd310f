"""A log and the classes of servers, made ready for the search: its costs and its two replayers."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from cdn_core.scenario.policy import Policy
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand
from edgecdn.planner.billing import Period, Series
from edgecdn.planner.inputs import CandidateFleet, Goal, PlanInputs, ample_counts, offload_ceiling
from edgecdn.planner.search import sampling
from edgecdn.planner.search.coarsening import coarsened, work_of
from edgecdn.planner.search.continuation import played_twice
from edgecdn.planner.search.replays import Baseline, Replayer
from edgecdn.planner.server_options import ServerCounts
from edgecdn.planner.sites import Copies, Sites, peak_demands
from edgecdn.simulator.origin_meter import without_edges

_MOST_WORK = 2_000_000
"""The slices that one replay of the whole log may ask for. More make the plan more exact, and
slower in proportion.
"""
_SLICES_PER_REQUEST = 1.5
"""A long log may ask for this many slices for each request, even if that is more."""
_QUICK_WORK, _QUICK_SLICES_PER_REQUEST = 100_000, 1.25
"""The same two limits for the replays with which the search tries fleets."""


@dataclass(frozen=True)
class Problem:
    inputs: PlanInputs
    whole_log: Replayer
    quick: Replayer
    """Replays a sample of the log, or larger slices. For a small log it is `whole_log` itself."""
    copies: Copies

    @classmethod
    def of(
        cls, scenario: Scenario, demand: Demand, baseline: Baseline, goal: Goal, copies: Copies
    ) -> Self:
        exact = _within(scenario, demand, _MOST_WORK, _SLICES_PER_REQUEST)
        quick = whole_log = Replayer(scenario, exact, baseline)
        sample = sampling.sample_of(scenario, demand, sampling.REQUESTS)
        rough = _within(scenario, sample or demand, _QUICK_WORK, _QUICK_SLICES_PER_REQUEST)
        if sample:
            own = without_edges(sample, baseline.intervals.grid)
            longer = _in_longer_services(scenario, sample.mean_sent / demand.mean_sent)
            quick = Replayer(longer, rough, baseline, Series(own.bytes, own.requests))
        elif work_of(scenario, rough) < whole_log.work / 2:
            quick = Replayer(scenario, rough, baseline)
        inputs = _inputs(goal, quick, offload_ceiling(scenario, demand), copies)
        return cls(inputs, whole_log, quick, copies)

    @property
    def is_estimated(self) -> bool:
        """Whether the quick replays only estimate what the whole log would give."""
        return self.quick.demand is not self.whole_log.demand

    def estimate(self, counts: ServerCounts) -> CandidateFleet:
        """Return the costs of a fleet, which may have no servers, from one quick replay."""
        usage = self.quick.usages([counts])[0] if any(counts) else self.inputs.before
        return self.inputs.candidate(counts, usage)

    def under(self, policy: Policy) -> Self:
        return replace(self, whole_log=self.whole_log.under(policy), quick=self.quick.under(policy))

    def during(self, period: Period) -> Self:
        """Return the problem in which only this period is billed. Replays still play it all."""
        whole_log, quick = self.whole_log.during(period), self.quick.during(period)
        sites = _sites(quick, self.copies)
        inputs = replace(self.inputs, before=quick.before, ceiling=1.0, sites=sites)
        return replace(self, inputs=inputs, whole_log=whole_log, quick=quick)

    def on_other_servers(self, scenario: Scenario) -> Self:
        """Return a problem of quick replays only, with this scenario's classes and rate."""
        old = self.quick
        cluster = old.scenario.cluster.model_copy(update={"fleet": scenario.cluster.fleet})
        changed = old.scenario.model_copy(update={"cluster": cluster, "traffic": scenario.traffic})
        quick = Replayer(changed, old.demand, old.baseline, old.own)
        inputs = _inputs(self.inputs.goal, quick, self.inputs.ceiling, self.copies)
        return type(self)(inputs, quick, quick, self.copies)

    def continued(self, renewed: NDArray[np.intp]) -> Self:
        """Return a problem of quick replays only, which bill a second playing of the log.

        In that playing, the quick replays' contents in `renewed` are new.
        """
        old, (_, width, number) = self.quick, self.quick.baseline.intervals.grid
        own = old.own and Series(*(np.tile(each, 2) for each in old.own))
        demand = played_twice(old.demand, width * number, renewed)
        quick = Replayer(old.scenario, demand, old.baseline.twice(), own)
        second = Period(number, 2 * number, old.period.seconds)
        return replace(self, whole_log=quick, quick=quick).during(second)


def _within(scenario: Scenario, demand: Demand, work: float, per_request: float) -> Demand:
    assert demand.trace is not None
    return coarsened(scenario, demand, max(work, per_request * demand.trace.requests))


def _inputs(goal: Goal, quick: Replayer, ceiling: float, copies: Copies) -> PlanInputs:
    prices = tuple(each.price or 0.0 for each in quick.scenario.cluster.fleet or ())
    most = ample_counts(quick.scenario, quick.demand, quick.before.monthly_bytes)
    return PlanInputs(prices, goal, quick.before, ceiling, most, _sites(quick, copies))


def _sites(quick: Replayer, copies: Copies) -> Sites | None:
    if not quick.scenario.cluster.zones:
        return None
    peaks = peak_demands(quick.scenario, quick.demand, quick.baseline.intervals.grid, quick.period)
    return Sites(quick.scenario, copies, peaks)


def _in_longer_services(scenario: Scenario, factor: float) -> Scenario:
    """Preserve the seconds of churn and copies when a mean service is `factor` times as long."""
    cluster = scenario.cluster
    churn = cluster.churn and cluster.churn.model_copy(
        update={name: time / factor for name, time in cluster.churn}
    )
    changed = cluster.model_copy(update={"churn": churn, "copy_time": cluster.copy_time / factor})
    return scenario.model_copy(update={"cluster": changed})
