"""The `simulate` study, and the step that sums up any experiment's runs into a result."""

import contextlib
import dataclasses
import itertools
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cdn_core.model.erlang import erlang_b
from cdn_core.scenario.file import load_scenario
from cdn_core.scenario.section import Real, Whole
from cdn_core.scenario.unused_keys import notes_on
from cdn_core.workload.demand import Floats
from cdn_core.zone_figures import (
    ZoneBytes,
    cost_of,
    flows_of,
    local_share_of,
    zone_flows,
    zone_uses,
)
from edgecdn.simulator.simulation import Totals
from edgecdn.studies import caveats
from edgecdn.studies.arguments import ScenarioLike, checked
from edgecdn.studies.execution.bound_cache import BoundCache
from edgecdn.studies.execution.experiment import STEPS, Experiment, Measurements, prepare
from edgecdn.studies.execution.workers import Progress, measure_all
from edgecdn.studies.intervals import Interval, has_trend, likely_burst, share_interval
from edgecdn.studies.policies import name_of
from edgecdn.studies.results import ClassUse, Contents, Series, SimulationResult

_BATCHES = 10
"""A single run is cut into this many batches, which stand in for independent runs. More batches
would be shorter, and so less independent.
"""


@checked
def simulate(
    scenario: ScenarioLike = "demo",
    *,
    warmup: Real | None = None,
    duration: Real | None = None,
    runs: Whole | None = None,
    workers: Whole | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> SimulationResult:
    """Simulate a scenario `runs` times, each for `duration` mean service times after `warmup`.

    Lengths that are left out are chosen to suit the scenario. The runs are spread over `workers`
    threads, or over the workers of a Dask `scheduler`. `progress` is called with the share that is
    done.
    """
    began = time.perf_counter()
    experiment = prepare(load_scenario(scenario), warmup, duration, runs)
    (result,) = run_experiments([experiment], workers, scheduler, progress, began)
    return dataclasses.replace(result, notes=[*notes_on(result.scenario), *result.notes])


def run_experiments(
    experiments: Sequence[Experiment],
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    began: float | None = None,
) -> list[SimulationResult]:
    """Carry out all the runs of these experiments in one pool, and return a result for each."""
    began = began or time.perf_counter()
    jobs = [(each, run) for each in experiments for run in range(each.runs)]
    measured = measure_all(jobs, workers, scheduler, progress)
    bounds = BoundCache()
    with contextlib.closing(measured):
        return [
            _summarise(each, itertools.islice(measured, each.runs), bounds, began)
            for each in experiments
        ]


def _summarise(
    experiment: Experiment, measured: Iterable[Measurements], bounds: BoundCache, began: float
) -> SimulationResult:
    scenario, rate, counts_by_run = experiment.scenario, experiment.rate, []
    sums: list[Any] = [0.0] * (len(Measurements._fields) - 1)
    for counts, *rest in measured:
        counts_by_run.append(counts)
        sums = [total + part for total, part in zip(sums, rest, strict=True)]
    runs = len(counts_by_run)
    group_sums, zone_sums, flow_sums, *others = sums
    groups, levels, replicas, losses, available = (total / runs for total in (group_sums, *others))
    zones, flows = [ZoneBytes(*row) for row in zone_sums.tolist()], flows_of(flow_sums)
    names = scenario.cluster.zone_names
    steps = dict(zip(Totals._fields, np.moveaxis(np.array(counts_by_run), 2, 0), strict=True))
    steps["origin"] = steps["losses"] + steps["origin_copies"]
    measuring = {name: counts[:, -STEPS:] for name, counts in steps.items()}
    samples = {
        name: counts.reshape(runs if runs > 1 else _BATCHES, -1).sum(axis=1)
        for name, counts in measuring.items()
    }
    totals = {name: int(samples[name].sum()) for name in Totals._fields}
    requests, asked = max(totals["requests"], 1), max(totals["bytes"], 1)
    origin_load = int(samples["origin"].sum()) / requests

    burst = likely_burst(rate / scenario.streams, scenario.streams)
    origin_interval = share_interval(samples["origin"], samples["requests"], burst)
    low, high = share_interval(samples["origin_bytes"], samples["bytes"], burst * asked / requests)
    price = scenario.cluster.cross_zone_cost
    costs = samples["origin_bytes"] + price * samples["cross_zone_bytes"]
    return SimulationResult(
        scenario=scenario,
        policy=name_of(scenario.policy),
        warmup=experiment.warmup,
        duration=experiment.duration,
        runs=runs,
        **totals,
        inefficiency=totals["losses"] / requests,
        interval=share_interval(samples["losses"], samples["requests"], burst),
        origin_load=origin_load,
        origin_load_interval=origin_interval,
        floor=erlang_b(scenario.streams, rate),
        byte_offload=1 - totals["origin_bytes"] / asked,
        byte_offload_interval=(1 - high, 1 - low),
        byte_offload_bound=bounds.of(experiment),
        local_share=local_share_of(zones),
        cost=cost_of(asked, totals["origin_bytes"], totals["cross_zone_bytes"], price),
        cost_interval=share_interval(costs, samples["bytes"], burst * asked / requests),
        zones=zone_uses(names, zones, flows),
        zone_flows=zone_flows(names, flows),
        classes=[
            ClassUse(name, busy / max(count * streams, 1) / experiment.duration, round(sent * runs))
            for (name, count, _, streams), (sent, busy) in zip(
                scenario.groups, groups.tolist(), strict=True
            )
        ],
        run_inefficiencies=_shares(measuring, "losses", "requests", 1),
        run_origin_loads=_shares(measuring, "origin", "requests", 1),
        run_byte_offloads=1 - _shares(measuring, "origin_bytes", "bytes", 1),
        contents=Contents.ranked(
            experiment.demand, rate, replicas, losses / experiment.duration, available
        ),
        series=Series(
            time=experiment.step_ends,
            requests=steps["requests"].mean(axis=0),
            inefficiency=_shares(steps, "losses", "requests", 0),
            origin_load=_shares(steps, "origin", "requests", 0),
            busy_servers=levels[:, 0],
            top_replicas=levels[:, 1],
            bottom_replicas=levels[:, 2],
            bytes=steps["bytes"].mean(axis=0),
            byte_offload=1 - _shares(steps, "origin_bytes", "bytes", 0),
        ),
        notes=[
            *experiment.notes,
            *caveats.of_placement(scenario, experiment.demand),
            *caveats.of_storage(scenario, experiment.demand, experiment.warmup),
            *caveats.of_zones(scenario, experiment.demand),
            *caveats.of_traffic(scenario, experiment.demand),
            *caveats.of_counts(runs, totals["losses"], origin_load, totals["origin_bytes"] / asked),
            *_of_trend(experiment, measuring, origin_interval),
        ],
        wall_seconds=time.perf_counter() - began,
    )


def _shares(steps: Mapping[str, Floats], part: str, whole: str, axis: int) -> Floats:
    """Divide one count by another. `axis` 0 gives a share for each step, and 1 for each run."""
    return np.asarray(steps[part].sum(axis) / np.maximum(steps[whole].sum(axis), 1))


def _of_trend(
    experiment: Experiment, steps: Mapping[str, Floats], interval: Interval
) -> Iterator[str]:
    scenario = experiment.scenario
    is_steady = not (scenario.traffic.is_replay or scenario.traffic.changes)
    if is_steady and has_trend(steps["origin"], steps["requests"], interval):
        yield (
            f"The origin load under {name_of(scenario.policy)} was still changing while it was"
            " measured. For its settled value, lengthen the warm-up."
        )
