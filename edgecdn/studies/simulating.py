"""From scenarios to results with intervals."""

import contextlib
import itertools
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cdn_core.errors import InputError
from cdn_core.model.erlang import erlang_b
from cdn_core.scenario.file import load_scenario
from cdn_core.scenario.schema import Scenario
from edgecdn.simulator.simulation import Totals
from edgecdn.studies import caveats
from edgecdn.studies.intervals import likely_burst, share_interval
from edgecdn.studies.results import Contents, Series, SimulationResult
from edgecdn.studies.runs import STEPS, Experiment, Measurements, prepare
from edgecdn.studies.workers import Progress, measure_all

ScenarioLike = Scenario | str | Path

MAX_RUNS = 10_000
_BATCHES = 10
"""A single run is cut into this many stretches, which stand in for independent runs."""
_FEW_LOSSES = 100


def simulate(
    scenario: ScenarioLike = "demo",
    *,
    warmup: float | None = None,
    duration: float | None = None,
    runs: int = 1,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> SimulationResult:
    """Simulate `duration` mean service times after `warmup`, `runs` times over."""
    began = time.perf_counter()
    experiment = prepare(load_scenario(scenario), warmup, duration)
    return carry_out([experiment], runs, workers, scheduler, progress, began)[0]


def carry_out(
    experiments: Sequence[Experiment],
    runs: int,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    began: float | None = None,
) -> list[SimulationResult]:
    if not 1 <= runs <= MAX_RUNS:
        raise InputError(f"runs must be from 1 to {MAX_RUNS:,}, not {runs}")
    began = began or time.perf_counter()
    jobs = list(itertools.product(experiments, range(runs)))
    measured = measure_all(jobs, workers, scheduler, progress)
    with contextlib.closing(measured):
        return [_summarise(each, itertools.islice(measured, runs), began) for each in experiments]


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
    notes = [*experiment.notes, *caveats.of_traffic(scenario, experiment.demand)]
    if totals["losses"] < _FEW_LOSSES:
        notes.append(
            f"Only {totals['losses']} losses were seen, and they come in bursts, so a longer run"
            " may show more than the interval allows."
            if totals["losses"]
            else "No loss was seen. The interval's upper end allows for bursts that a run can miss."
        )
    return SimulationResult(
        scenario=scenario,
        warmup=experiment.warmup,
        duration=experiment.duration,
        runs=runs,
        **totals,
        inefficiency=totals["losses"] / requests,
        interval=share_interval(samples["losses"], samples["requests"], burst),
        origin_load=int(samples["origin"].sum()) / requests,
        origin_load_interval=share_interval(samples["origin"], samples["requests"], burst),
        floor=erlang_b(servers, rate),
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
