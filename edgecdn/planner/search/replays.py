"""Replays the log, or a sample of it, on candidate fleets to find what the origin still sends."""

import contextlib
import copy
import functools
import itertools
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import uniform_filter1d

from cdn_core.scenario.policy import Policy
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand, Floats
from cdn_core.workload.slicing import slice_demand
from edgecdn.planner.billing import BillingIntervals, Period, Series
from edgecdn.planner.progress import PlanProgress
from edgecdn.planner.quotas import ClassTraffic, stopped_shares, with_quotas
from edgecdn.planner.search.coarsening import work_of
from edgecdn.planner.server_options import ServerCounts, with_counts, with_fleet
from edgecdn.planner.tariff import Usage
from edgecdn.planner.zone_traffic import ZoneTraffic
from edgecdn.simulator.origin_meter import create_meter
from edgecdn.simulator.simulation import Simulation
from edgecdn.studies.execution.run_lengths import choose_run_lengths, length_of_the_log
from edgecdn.studies.execution.workers import Progress, on_threads

_SMOOTHED_REQUESTS = 3000
"""A sample's origin share is averaged over about this many requests. Fewer would turn noise into
peaks, and more would flatten the real peaks.
"""
_KEPT_RUNS = 8
"""So many of the latest runs are kept whole, since a finalist is likely to be among them."""


@dataclass(frozen=True)
class Baseline:
    """What a plan's replays share: the origin's traffic without edges, and the threads."""

    intervals: BillingIntervals
    asked: Series
    checked: Floats
    """The requests in each interval that the origin authorises or revalidates, even for a hit."""
    workers: int
    progress: PlanProgress

    def twice(self) -> Self:
        sent, requests, checked = (np.tile(each, 2) for each in (*self.asked, self.checked))
        return replace(
            self, intervals=self.intervals.twice(), asked=Series(sent, requests), checked=checked
        )


class Replay(NamedTuple):
    """What one run of a fleet has measured."""

    origin: Series
    classes: ClassTraffic
    """The bytes of each class in the whole run."""
    zones: ZoneTraffic
    crossing: Floats
    """The bytes between zones in each interval. Only their sum over a billed period is exact."""


class Replayer:
    """Replays a log, and remembers each fleet's usage to avoid replaying it.

    The demand may be a sample of the log. A sample gives the origin's share of the bytes in each
    interval, and that share is applied to the bytes that the whole log asks for in the interval.
    """

    def __init__(
        self, scenario: Scenario, demand: Demand, baseline: Baseline, own: Series | None = None
    ) -> None:
        """`own` is the traffic that a sample asks for. It is None for the whole log."""
        self.scenario, self.demand, self.baseline, self.own = scenario, demand, baseline, own
        self.period = baseline.intervals.whole
        """The part of the log whose usage is reported."""
        self.work = work_of(scenario, demand)
        self._factors = np.ones(len(Usage._fields))
        self._stored = functools.cache(functools.partial(slice_demand, scenario, demand))
        self._known: dict[tuple[ServerCounts, Policy, Period], Usage] = {}
        self._latest: deque[tuple[tuple[ServerCounts, Policy], Replay]] = deque(maxlen=_KEPT_RUNS)

    def under(self, policy: Policy) -> Self:
        other = copy.copy(self)
        other.scenario = self.scenario.model_copy(update={"policy": policy})
        return other

    def during(self, period: Period) -> Self:
        other = copy.copy(self)
        other.period = period
        return other

    @property
    def before(self) -> Usage:
        return self.baseline.intervals.usage(self.baseline.asked, self.period)

    @property
    def stored(self) -> Demand:
        """The demand for what the servers store, which may be slices."""
        return self._stored()

    def usages(self, fleets: Sequence[ServerCounts]) -> list[Usage]:
        """Return the origin's usage with each fleet, from one run and with any correction."""
        return [Usage._make((self._factors * each).tolist()) for each in self.uncorrected(fleets)]

    def uncorrected(self, fleets: Sequence[ServerCounts]) -> list[Usage]:
        policy, intervals = self.scenario.policy, self.baseline.intervals
        new = [c for c in dict.fromkeys(fleets) if (c, policy, self.period) not in self._known]
        periods = {self.period, intervals.whole, *intervals.halves}
        for counts, replay in zip(new, self._play([(c, 0) for c in new]), strict=True):
            self._latest.append(((counts, policy), replay))
            for period in periods:
                if period.seconds > 0 and period.start < period.stop:
                    self._known[counts, policy, period] = self.during(period).usage(counts, replay)
        return [self._known[counts, policy, self.period] for counts in fleets]

    def correct(self, counts: ServerCounts, truth: Usage) -> None:
        """Scale all later estimates by the factors that make the estimate for this fleet exact."""
        pairs = zip(truth[:4], self.uncorrected([counts])[0], strict=False)
        factors = [true / found if found else 1 for true, found in pairs]
        self._factors = np.append(factors, self._factors[len(factors) :])

    def all_runs(self, counts: ServerCounts, most: float = math.inf) -> list[Replay]:
        """Make each run that `simulate` would make of this fleet, but no more than `most`."""
        runs = min(choose_run_lengths(with_counts(self.scenario, counts), self.stored).runs, most)
        key = counts, self.scenario.policy
        made = [replay for known, replay in self._latest if known == key][:1]
        return [*made, *self._play([(counts, run) for run in range(len(made), int(runs))])]

    def usage(self, counts: ServerCounts, replay: Replay) -> Usage:
        intervals, asked, period = self.baseline.intervals, self.baseline.asked, self.period
        crossing = float(period.of(replay.crossing).sum()) * intervals.to_a_month(period)
        if crossing:
            crossing *= float(self.zones(counts, replay).flows.sum() / replay.zones.flows.sum())
        return with_quotas(
            intervals.usage(replay.origin, period)._replace(monthly_cross_zone_bytes=crossing),
            self.before,
            (
                intervals.rates(period.of(replay.origin.bytes)),
                intervals.rates(period.of(asked.bytes)),
            ),
            with_counts(self.scenario, counts).cluster.fleet or (),
            self._in_a_month(replay),
        )

    def zones(self, counts: ServerCounts, replay: Replay) -> ZoneTraffic:
        """Return the replay's bytes for each zone, under the servers' quotas."""
        cluster = with_counts(self.scenario, counts).cluster
        if all(each.monthly_cap is None for each in cluster.fleet or ()):
            return replay.zones
        return replay.zones.without(*stopped_shares(cluster, self._in_a_month(replay)))

    def _in_a_month(self, replay: Replay) -> ClassTraffic:
        saved, period = np.maximum(self.baseline.asked.bytes - replay.origin.bytes, 0), self.period
        scale = period.of(saved).sum() / max(saved.sum(), 1)
        scale *= self.baseline.intervals.to_a_month(period)
        return ClassTraffic(*(scale * each for each in replay.classes))

    def _play(self, runs: Sequence[tuple[ServerCounts, int]]) -> list[Replay]:
        progress, stored = self.baseline.progress, self.stored if runs else self.demand
        before, work = progress.replayed, len(runs) * self.work
        jobs = [functools.partial(self._replay, stored, *each) for each in runs]
        played = on_threads(
            jobs, self.baseline.workers, lambda done: progress.show(before + done * work)
        )
        with contextlib.closing(played):
            return list(played)

    def _replay(self, stored: Demand, counts: ServerCounts, run: int, report: Progress) -> Replay:
        scenario, baseline = with_counts(self.scenario, counts), self.baseline
        # Zones can make hundreds of classes without servers, which would slow each run's start.
        used = np.flatnonzero(counts) if scenario.cluster.zones else np.arange(len(counts))
        scenario = with_fleet(scenario, [(scenario.cluster.fleet or ())[i] for i in used])
        meter = create_meter(self.demand, baseline.intervals.grid, scenario.catalog.slice_bytes)
        simulation = Simulation(scenario, stored, run, meter=meter)
        crossing = self._run_through(simulation, report)
        sent, requests = meter.bytes, meter.requests
        if self.own is not None:
            sent = self._scaled(sent, self.own.bytes, baseline.asked.bytes)
            requests = self._scaled(requests, self.own.requests, baseline.asked.requests)
        groups = np.zeros(len(counts), simulation.world.groups.dtype)
        groups[used] = simulation.world.groups
        classes = ClassTraffic(groups["bytes"], groups["stream_time"] * self.demand.mean_sent)
        asked, local, origin = simulation.zone_totals().T
        zones = ZoneTraffic(asked, local, origin, simulation.world.flows)
        return Replay(Series(sent, requests + baseline.checked), classes, zones, crossing)

    def _run_through(self, simulation: Simulation, report: Progress) -> Floats:
        """Play the log, and return the bytes between zones in each interval.

        The simulator only keeps their total, so it is paused wherever a billed period begins.
        """
        trace, intervals = self.demand.trace, self.baseline.intervals
        assert trace is not None
        (into, width, number), end = intervals.grid, length_of_the_log(self.scenario, self.demand)
        per_second = trace.rate / self.demand.request_rate(self.scenario)
        pauses = (
            {self.period.start, intervals.halves[1].start} if self.scenario.cluster.zones else ()
        )
        crossing = np.zeros(number)
        for start, stop in itertools.pairwise(sorted({0, *pauses, number})):
            until = end if stop == number else min((stop * width - into) * per_second, end)
            simulation.advance(until, lambda now: report(now / end))
            if stop == number:
                simulation.finish_log()
            crossing[start] = max(simulation.world.flows.sum() - crossing.sum(), 0)
        return crossing

    def _scaled(self, origin: Floats, own: Floats, whole: Floats) -> Floats:
        assert self.demand.trace is not None
        width = 1 + _SMOOTHED_REQUESTS * len(origin) // self.demand.trace.requests
        near, asked = (uniform_filter1d(series, width) for series in (origin, own))
        return np.asarray(whole * np.divide(near, asked, out=np.ones_like(near), where=asked >= 1))
