"""From scenarios to results with intervals."""

import contextlib
import dataclasses
import itertools
import time
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from cdn_core.model.erlang import erlang_b
from cdn_core.scenario.effects import notes_on
from cdn_core.scenario.file import load_scenario
from cdn_core.scenario.section import Real, Whole
from edgecdn.simulator.simulation import Totals
from edgecdn.studies import caveats
from edgecdn.studies.arguments import ScenarioLike, checked
from edgecdn.studies.intervals import has_trend, likely_burst, share_interval
from edgecdn.studies.policies import name_of
from edgecdn.studies.results import Contents, Series, SimulationResult
from edgecdn.studies.runs import STEPS, Experiment, Measurements, prepare
from edgecdn.studies.workers import Progress, measure_all

_BATCHES = 10
"""A single run is cut into this many stretches, which stand in for independent runs."""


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
    """Simulate `duration` mean service times after `warmup`, `runs` times over."""
    began = time.perf_counter()
    experiment = prepare(load_scenario(scenario), warmup, duration, runs)
    (result,) = carry_out([experiment], workers, scheduler, progress, began)
    return dataclasses.replace(result, notes=[*notes_on(result.scenario), *result.notes])


def carry_out(
    experiments: Sequence[Experiment],
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    began: float | None = None,
) -> list[SimulationResult]:
    began = began or time.perf_counter()
    jobs = [(each, run) for each in experiments for run in range(each.runs)]
    measured = measure_all(jobs, workers, scheduler, progress)
    with contextlib.closing(measured):
        return [
            _summarise(each, itertools.islice(measured, each.runs), began) for each in experiments
        ]


def _summarise(
    experiment: Experiment, measured: Iterable[Measurements], began: float
) -> SimulationResult:
    scenario, rate, servers = (
        experiment.scenario,
        experiment.rate,
        experiment.scenario.cluster.servers,
    )
    counts_by_run = []
    sums: list[Any] = [0.0] * 4
    for counts, *rest in measured:
        counts_by_run.append(counts)
        sums = [total + part for total, part in zip(sums, rest, strict=True)]
    runs = len(counts_by_run)
    levels, replicas, losses, available = (total / runs for total in sums)
    steps = dict(zip(Totals._fields, np.moveaxis(np.array(counts_by_run), 2, 0), strict=True))
    steps["origin"] = steps["losses"] + steps["origin_copies"]

    samples = {
        name: counts[:, -STEPS:].reshape(runs if runs > 1 else _BATCHES, -1).sum(axis=1)
        for name, counts in steps.items()
    }
    totals = {name: int(samples[name].sum()) for name in Totals._fields}
    requests, burst = max(totals["requests"], 1), likely_burst(rate / servers, servers)

    def shares(name: str, axis: int, window: slice) -> np.ndarray:
        asked = np.maximum(steps["requests"][:, window].sum(axis), 1)
        return np.asarray(steps[name][:, window].sum(axis) / asked)

    measuring, always = slice(-STEPS, None), slice(None)
    origin_interval = share_interval(samples["origin"], samples["requests"], burst)
    notes = [
        *experiment.notes,
        *caveats.of_placement(scenario, experiment.demand),
        *caveats.of_traffic(scenario, experiment.demand),
        *caveats.of_counts(runs, totals["losses"], int(samples["origin"].sum()) / requests),
    ]
    is_steady = not (scenario.traffic.is_replay or scenario.traffic.changes)
    measured_steps = steps["origin"][:, measuring], steps["requests"][:, measuring]
    if is_steady and has_trend(*measured_steps, origin_interval):
        notes.append(
            f"The origin load under {name_of(scenario.policy)} was still changing while it was"
            " measured. For its settled value, lengthen the warm-up."
        )
    return SimulationResult(
        scenario=scenario,
        policy=name_of(scenario.policy),
        warmup=experiment.warmup,
        duration=experiment.duration,
        runs=runs,
        **totals,
        inefficiency=totals["losses"] / requests,
        interval=share_interval(samples["losses"], samples["requests"], burst),
        origin_load=int(samples["origin"].sum()) / requests,
        origin_load_interval=origin_interval,
        floor=erlang_b(scenario.streams, rate),
        run_inefficiencies=shares("losses", 1, measuring),
        run_origin_loads=shares("origin", 1, measuring),
        contents=Contents.ranked(
            experiment.demand, rate, replicas, losses / experiment.duration, available
        ),
        series=Series(
            experiment.step_ends,
            steps["requests"].mean(axis=0),
            shares("losses", 0, always),
            shares("origin", 0, always),
            *levels.T,
        ),
        notes=notes,
        wall_seconds=time.perf_counter() - began,
    )
