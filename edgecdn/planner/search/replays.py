"""Replays the log, or a sample of it, on candidate fleets to find what the origin still sends."""

import contextlib
import functools
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import uniform_filter1d

from cdn_core.scenario.policy import Policy
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand, Floats
from edgecdn.planner.billing import BillingIntervals, Usage
from edgecdn.planner.progress import PlanProgress
from edgecdn.planner.server_options import ServerCounts, with_counts
from edgecdn.simulator.simulation import Simulation
from edgecdn.studies.execution.run_lengths import choose_run_lengths, length_of_the_log
from edgecdn.studies.execution.workers import Progress, on_threads

_SMOOTHED_REQUESTS = 3000
"""A sample's origin share is averaged over about this many requests. Fewer would turn noise into
peaks, and more would flatten the real peaks.
"""


class LogReplayer:
    """Replays the whole log, and remembers each fleet's usage to avoid replaying it."""

    def __init__(
        self,
        scenario: Scenario,
        demand: Demand,
        intervals: BillingIntervals,
        workers: int,
        progress: PlanProgress,
    ) -> None:
        assert demand.trace is not None
        self.scenario, self.demand, self.trace, self.intervals = (
            scenario,
            demand,
            demand.trace,
            intervals,
        )
        self.workers, self.progress = workers, progress
        self.asked = intervals.series(demand)
        self._known: dict[tuple[ServerCounts, Policy], Usage] = {}

    def usages(self, fleets: Sequence[ServerCounts], policy: Policy | None = None) -> list[Usage]:
        """Return the origin's usage with each fleet, from one run under `policy` if given."""
        policy = policy or self.scenario.policy
        new = [counts for counts in dict.fromkeys(fleets) if (counts, policy) not in self._known]
        scenario = self.scenario.model_copy(update={"policy": policy})
        played = self._play([(with_counts(scenario, counts), 0) for counts in new])
        for counts, series in zip(new, played, strict=True):
            self._known[counts, policy] = self.intervals.usage(series)
        return [self._known[counts, policy] for counts in fleets]

    def all_runs(self, counts: ServerCounts) -> list[Floats]:
        """Return the origin's series in each run that `simulate` would make of this fleet."""
        scenario = with_counts(self.scenario, counts)
        runs = choose_run_lengths(scenario, self.demand).runs
        return self._play([(scenario, run) for run in range(runs)])

    def _play(self, runs: Sequence[tuple[Scenario, int]]) -> list[Floats]:
        before, requests = self.progress.replayed, len(runs) * self.trace.requests
        jobs = [functools.partial(self._origin_series, *each) for each in runs]
        played = on_threads(
            jobs, self.workers, lambda done: self.progress.show(before + done * requests)
        )
        with contextlib.closing(played):
            return list(played)

    def _origin_series(self, scenario: Scenario, run: int, report: Progress) -> Floats:
        marks = self.intervals.marks * (self.trace.rate / self.demand.request_rate(scenario))
        simulation = Simulation(scenario, self.demand, run, marks=marks)
        end = length_of_the_log(scenario, self.demand)
        simulation.advance(end, lambda now: report(now / end))
        return simulation.origin_series()


class SampleReplayer(LogReplayer):
    """Replays a sample, and estimates from it the usage that the whole log would give.

    The sample gives the origin's share of the bytes in each interval. That share is applied to the
    bytes that the whole log asks for in the interval.
    """

    def __init__(self, whole_log: LogReplayer, sample: Demand) -> None:
        scenario = _in_longer_services(
            whole_log.scenario, sample.mean_sent / whole_log.demand.mean_sent
        )
        super().__init__(
            scenario, sample, whole_log.intervals, whole_log.workers, whole_log.progress
        )
        self._whole_log, self._factors = whole_log, np.ones(2)

    def usages(self, fleets: Sequence[ServerCounts], policy: Policy | None = None) -> list[Usage]:
        raw = super().usages(fleets, policy)
        return [Usage(*(self._factors * usage).tolist()) for usage in raw]

    def uncorrected(self, counts: ServerCounts) -> Usage:
        return super().usages([counts])[0]

    def correct(self, counts: ServerCounts, truth: Usage) -> None:
        """Scale all later estimates by the factors that make the estimate for this fleet exact."""
        pairs = zip(truth, self.uncorrected(counts), strict=True)
        self._factors = np.array([true / found if found else 1 for true, found in pairs])

    def _origin_series(self, scenario: Scenario, run: int, report: Progress) -> Floats:
        origin = super()._origin_series(scenario, run, report)
        width = 1 + _SMOOTHED_REQUESTS * len(origin) // self.trace.requests
        near, asked = (uniform_filter1d(series, width) for series in (origin, self.asked))
        shares = np.divide(near, asked, out=np.ones_like(near), where=asked >= 1)
        return np.asarray(self._whole_log.asked * shares)


def _in_longer_services(scenario: Scenario, factor: float) -> Scenario:
    """Preserve the seconds of churn and copies when a mean service is `factor` times as long."""
    cluster = scenario.cluster
    churn = cluster.churn and cluster.churn.model_copy(
        update={name: time / factor for name, time in cluster.churn}
    )
    changed = cluster.model_copy(update={"churn": churn, "copy_time": cluster.copy_time / factor})
    return scenario.model_copy(update={"cluster": changed})
