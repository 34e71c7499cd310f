"""Prepares an experiment, and measures one run of it in steps of time.

An experiment is a scenario together with the lengths of its runs. One run is the unit of work that
is given to a thread or to a Dask worker.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cdn_core.errors import InputError
from cdn_core.model.chain import Counts
from cdn_core.model.placements import place
from cdn_core.scenario.cluster import MAX_SLOTS_IN_ALL
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand, Floats, load_demand
from cdn_core.workload.slicing import slice_demand
from edgecdn.simulator.simulation import Simulation, require_fleet
from edgecdn.studies.execution.run_lengths import RunLengths, choose_run_lengths
from edgecdn.studies.results import popularity_order

STEPS = 100
"""The steps into which the measured time is cut. The warm-up has up to as many again.

More steps give a finer time series, but each one pauses the simulator.
"""
_MANY_CONTENTS = 100_000
"""In a catalog larger than this, summing the replicas at every step would slow the run down."""
_STEPS_PER_COUNT = 10
"""The replicas of such a catalog are therefore summed only once in this many steps."""


@dataclass(frozen=True)
class Experiment:
    scenario: Scenario
    demand: Demand
    replicas: Counts | None
    """The starting placement. It is None if each run draws its own sizes, and so places for itself.
    """
    warmup: float
    duration: float
    runs: int
    notes: tuple[str, ...] = ()

    @property
    def rate(self) -> float:
        return self.demand.request_rate(self.scenario)

    @property
    def step_ends(self) -> Floats:
        steps = min(math.ceil(STEPS * self.warmup / self.duration), STEPS)
        warming = np.linspace(0, self.warmup, steps + 1)[1:]
        return np.concatenate([warming, self.warmup + np.linspace(0, self.duration, STEPS + 1)[1:]])


class Measurements(NamedTuple):
    """What one run measured."""

    counts: Floats
    """A row of the simulator's `Totals` for each step. They are floats, since bytes could overflow.
    """
    groups: Floats
    """The bytes that each group sent after the warm-up, and the time that its streams were busy."""
    zones: Floats
    """The simulator's `zone_totals` after the warm-up."""
    flows: Floats
    """The bytes that each zone's servers sent to each other zone after the warm-up."""
    levels: Floats
    """A row for the end of each step: the busy servers, and the mean replicas of the most and of
    the least popular tenth of the contents.
    """
    replicas: Floats
    losses: NDArray[Any]
    mean_available: Floats


def prepare(
    scenario: Scenario, warmup: float | None, duration: float | None, runs: int | None
) -> Experiment:
    """Build the experiment for a scenario, with defaults for the lengths that are None."""
    demand = load_demand(scenario)
    return make_experiment(
        scenario, demand, choose_run_lengths(scenario, demand, warmup, duration, runs)
    )


def make_experiment(scenario: Scenario, demand: Demand, lengths: RunLengths) -> Experiment:
    """Build an experiment, and compute the starting placement if all of its runs share one."""
    require_fleet(scenario)
    stored = slice_demand(scenario, demand)
    replicas = stored.most_replicas(scenario)
    if scenario.policy.placement != "empty" and replicas > MAX_SLOTS_IN_ALL:
        raise InputError(
            f"the placement would fill the servers with {replicas:,} replicas, and the limit is"
            f' {MAX_SLOTS_IN_ALL:,}; set policy.placement = "empty"'
        )
    each_its_own = demand.has_drawn_sizes and scenario.cluster.fleet
    return Experiment(scenario, demand, None if each_its_own else place(scenario, stored), *lengths)


def measure(
    experiment: Experiment, run: int, report: Callable[[float], None] = lambda done: None
) -> Measurements:
    """Simulate run number `run`, and call `report` now and then with the share that is done."""
    demand, ends = experiment.demand.in_run(experiment.scenario, run), experiment.step_ends
    simulation = Simulation(experiment.scenario, demand, run, replicas=experiment.replicas)
    engine, order, tenth = simulation.engine, popularity_order(demand), -(-demand.contents // 10)
    totals, levels = [simulation.totals()], []
    replica_sum, earlier_losses = np.zeros(demand.contents), simulation.losses()
    earlier_groups = simulation.group_totals()
    earlier_zones, earlier_flows = simulation.zone_totals(), simulation.world.flows.copy()
    stride = 1 if demand.contents <= _MANY_CONTENTS else _STEPS_PER_COUNT
    for step, end in enumerate(ends.tolist(), start=STEPS - len(ends)):
        if step == 0:
            simulation.forget_samples()
            earlier_losses, earlier_groups = simulation.losses(), simulation.group_totals()
            earlier_zones, earlier_flows = simulation.zone_totals(), simulation.world.flows.copy()
        simulation.advance(end, lambda now: report(now / ends[-1]))
        totals.append(simulation.totals())
        replicas = simulation.replicas()
        levels.append(
            (engine.busy, replicas[order[:tenth]].mean(), replicas[order[-tenth:]].mean())
        )
        if step >= 0 and step % stride == stride // 2:
            replica_sum += replicas
    groups, available = simulation.group_totals(), simulation.mean_available()
    simulation.finish_log()
    # The bytes of a log's last responses count, but not their streams' time after the end.
    totals[-1], groups[:, 0] = simulation.totals(), simulation.group_totals()[:, 0]
    return Measurements(
        counts=np.diff(np.array(totals, np.float64), axis=0),
        groups=groups - earlier_groups,
        zones=simulation.zone_totals() - earlier_zones,
        flows=simulation.world.flows - earlier_flows,
        levels=np.array(levels),
        replicas=replica_sum / (STEPS // stride),
        losses=simulation.losses() - earlier_losses,
        mean_available=available,
    )
