"""One run of a simulation, measured in steps. It is the unit of work for a core or a machine."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cdn_core.errors import InputError
from cdn_core.model.chain import Counts
from cdn_core.model.placements import place
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand, Floats, load_demand
from edgecdn.simulator.simulation import Simulation
from edgecdn.studies.results import popularity_order

STEPS = 100
"""After the warm-up, which has about as many."""
DEFAULT_REQUESTS = 5_000_000
MAX_REQUESTS = 10**13


@dataclass(frozen=True)
class Experiment:
    scenario: Scenario
    demand: Demand
    replicas: Counts
    warmup: float
    duration: float
    notes: tuple[str, ...] = ()

    @property
    def rate(self) -> float:
        return self.demand.request_rate(self.scenario, self.scenario.cluster.servers)

    @property
    def step_ends(self) -> Floats:
        steps = min(math.ceil(STEPS * self.warmup / self.duration), STEPS)
        warming = np.linspace(0, self.warmup, steps + 1)[1:]
        return np.concatenate([warming, self.warmup + np.linspace(0, self.duration, STEPS + 1)[1:]])


class Measurements(NamedTuple):
    counts: NDArray[np.int64]
    """The `Totals` of each step."""
    levels: Floats
    """At the end of each step: busy servers, and the replicas of the top and the bottom tenth."""
    replicas: Floats
    losses: NDArray[np.int64]
    mean_available: Floats


def prepare(scenario: Scenario, warmup: float | None, duration: float | None) -> Experiment:
    if warmup is not None and not 0 <= warmup < math.inf:
        raise InputError(f"warmup must be zero or a positive number, not {warmup:g}")
    if duration is not None and not 0 < duration < math.inf:
        raise InputError(f"duration must be a positive number, not {duration:g}")
    demand = load_demand(scenario)
    rate, notes = demand.request_rate(scenario, scenario.cluster.servers), []
    if scenario.traffic.is_replay and demand.trace:
        trace, learn = demand.trace, scenario.traffic.learn or 1
        length, scale = trace.requests / rate * (1 + 1e-9), trace.rate / rate
        if warmup is None:
            warmup = trace.times[trace.boundary(learn) - 1] * scale if learn < 1 else 0.0
        if warmup >= length:
            raise InputError(
                f"the warm-up of {warmup:g} outlasts the log, which takes {length:.4g}"
            )
        if duration is not None and warmup + duration > length:
            notes.append(f"The log ends at time {length:.4g}, so the duration is cut to fit.")
        duration = min(duration or length, length - warmup)
    else:
        usual = float(f"{min(max(DEFAULT_REQUESTS / rate, 20), 1e6):.0e}")
        duration = duration or usual
        if warmup is None:
            warmup = min(50.0, usual) if scenario.policy.eviction == "none" else usual
    if (warmup + duration) * rate > MAX_REQUESTS:
        raise InputError(f"warmup and duration come to over {MAX_REQUESTS:.0e} requests a run")
    replicas = place(scenario, demand, scenario.cluster.servers)
    return Experiment(scenario, demand, replicas, float(warmup), float(duration), tuple(notes))


def measure(
    experiment: Experiment, run: int, report: Callable[[float], None] = lambda done: None
) -> Measurements:
    """`report` is told the share done."""
    demand, ends = experiment.demand, experiment.step_ends
    simulation = Simulation(experiment.scenario, demand, run, replicas=experiment.replicas)
    engine, order, tenth = simulation.engine, popularity_order(demand), -(-demand.contents // 10)
    replicas, losses = engine.column("replicas"), engine.column("losses")
    totals, levels = [simulation.totals()], []
    replica_sum, earlier_losses = np.zeros(demand.contents), losses.copy()
    for step, end in enumerate(ends.tolist(), start=STEPS - len(ends)):
        if step == 0:
            simulation.forget_samples()
            earlier_losses = losses.copy()
        simulation.advance(end, lambda now: report(now / ends[-1]))
        totals.append(simulation.totals())
        levels.append(
            (engine.busy, replicas[order[:tenth]].mean(), replicas[order[-tenth:]].mean())
        )
        if step >= 0:
            replica_sum += replicas
    return Measurements(
        counts=np.diff(totals, axis=0),
        levels=np.array(levels),
        replicas=replica_sum / STEPS,
        losses=losses - earlier_losses,
        mean_available=simulation.mean_available(),
    )
