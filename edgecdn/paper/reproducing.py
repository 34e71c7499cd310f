"""The `reproduce` study, which redoes Table I and the five figures of the paper.

The paper is Leconte, Lelarge and Massoulié, "Adaptive Replication in Distributed Content Delivery
Networks". Its static cases are both simulated and predicted. Each adaptive scheme is simulated
twice: from its start, to see how fast it adapts, and after a long warm-up, to see where it settles.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from importlib import resources
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cdn_core.errors import InputError
from cdn_core.scenario.file import load_scenario
from cdn_core.scenario.policy import Policy
from cdn_core.scenario.section import Whole
from cdn_core.terminal.console import to_json
from cdn_core.workload.demand import Floats
from edgecdn.paper import figures
from edgecdn.paper.figures import StaticCase
from edgecdn.simulator.simulation import Simulation
from edgecdn.studies.arguments import checked
from edgecdn.studies.execution.experiment import Experiment, prepare
from edgecdn.studies.execution.workers import Progress
from edgecdn.studies.policies import policy_overrides
from edgecdn.studies.predicting import predict
from edgecdn.studies.results import FORMAT, SimulationResult
from edgecdn.studies.simulating import run_experiments

_CLASSES = {"class 1": slice(0, 200), "class 2": slice(200, 600), "class 3": slice(600, 1000)}
_ZIPFS = ("0.8", "1.2")
_PLACEMENTS = ("proportional", "asymptotic", "optimal")
_SCHEMES = ("random", "random-virtual", "lrl", "lrl-virtual", "lfl")

_PAPER: dict[str, tuple[float | None, float | None]] = {
    "E[Z], class 1": (21.7, 21.6),
    "E[Z], class 2": (7.28, 7.25),
    "E[Z], class 3": (2.51, 2.50),
    "γ, class 1": (0, 1e-8),
    "γ, class 2": (3.31e-3, 2.36e-3),
    "γ, class 3": (79.4e-3, 76.3e-3),
    "inefficiency, classes": (9.68e-3, 9.20e-3),
    "inefficiency, Zipf 0.8, proportional": (5.69e-3, 5.46e-3),
    "inefficiency, Zipf 0.8, asymptotic": (5.1e-4, None),
    "inefficiency, Zipf 1.2, proportional": (11.8e-3, 11.6e-3),
    "inefficiency, Zipf 1.2, asymptotic": (1.6e-6, None),
}
"""The figures that the paper prints for each quantity: from its simulation, and from its model."""


class TableRow(NamedTuple):
    """One quantity, as the paper gives it and as edgecdn finds it."""

    quantity: str
    paper_simulated: float | None
    simulated: float
    paper_model: float | None
    mean_field: float
    averaged: float


class Scheme(NamedTuple):
    """Where one adaptive scheme settles, and how long it takes to get there."""

    scheme: str
    inefficiency: float
    origin_load: float
    cold_replicas: float
    """The mean replicas of the least popular tenth of the contents."""
    adaptation_time: float


@dataclass(frozen=True)
class Reproduction:
    folder: Path
    quick: bool
    table: list[TableRow]
    schemes: list[Scheme]

    def to_dict(self) -> dict[str, Any]:
        about = {"format": FORMAT, "kind": "reproduction", "version": version("edgecdn")}
        lists = {name: [row._asdict() for row in vars(self)[name]] for name in ("table", "schemes")}
        return about | vars(self) | lists


@checked
def reproduce(
    folder: Path | str = "reproduction",
    *,
    quick: bool = False,
    workers: Whole | None = None,
    progress: Progress | None = None,
) -> Reproduction:
    """Reproduce the paper, and write `report.md`, `results.json` and five figures to `folder`."""
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot make the folder {str(folder)!r}: {error}") from None
    steady, settling = (5_000, 15_000) if quick else (40_000, 40_000)
    cases = {"classes": prepare(load_scenario("paper-classes"), 50, steady, 1)}
    for zipf in _ZIPFS:
        for placement in _PLACEMENTS:
            cases[f"Zipf {zipf}, {placement}"] = _zipf_experiment(zipf, placement, 50, steady)
    for scheme in _SCHEMES:
        cases[scheme] = _zipf_experiment("0.8", scheme, settling, steady)
        cases[f"{scheme}, starting"] = _zipf_experiment(
            "0.8", scheme, 0, 6_000 if quick else 12_000
        )
    experiments = [replace(each, runs=1 if quick else 2) for each in cases.values()]
    found = run_experiments(experiments, workers, None, progress)
    results = dict(zip(cases, found, strict=True))

    statics = {
        name: StaticCase(r, predict(r.scenario, model="mean-field"), predict(r.scenario))
        for name, r in results.items()
        if r.scenario.policy.eviction == "none"
    }
    by_zipf = {
        f"Zipf {zipf}": {each: statics[f"Zipf {zipf}, {each}"] for each in _PLACEMENTS}
        for zipf in _ZIPFS
    }
    settled = {scheme: results[scheme] for scheme in _SCHEMES}
    starting = {scheme: results[f"{scheme}, starting"] for scheme in _SCHEMES}
    figures.class_model(folder / "figure-1.png", statics["classes"], _laws_of_z(cases["classes"]))
    figures.zipf_models(folder / "figure-2.png", {z: c["proportional"] for z, c in by_zipf.items()})
    figures.optimized(folder / "figure-3.png", by_zipf)
    static = {"static, asymptotic": results["Zipf 0.8, asymptotic"]}
    figures.adaptive(folder / "figure-4.png", settled | static)
    figures.adaptation_speed(folder / "figure-5.png", starting, starting["lrl"].duration)

    schemes = [_scheme(name, starting[name], settled[name]) for name in _SCHEMES]
    reproduction = Reproduction(folder, quick, list(_table(statics)), schemes)
    (folder / "results.json").write_text(to_json(reproduction.to_dict()), encoding="utf-8")
    (folder / "report.md").write_text(_report(reproduction, steady, settling), encoding="utf-8")
    return reproduction


def adaptation_time(result: SimulationResult, final: float, start: float) -> float:
    """Return when the least popular tenth has come 90% of the way from `start` to `final` replicas.

    The result is infinite if it never gets that far.
    """
    times, levels = (
        np.append(0, result.series.time),
        np.append(start, result.series.bottom_replicas),
    )
    goal = start + 0.9 * (final - start)
    if levels.max() < goal:
        return np.inf
    step = slice((after := int(np.argmax(levels >= goal))) - 1, after + 1)
    return float(np.interp(goal, levels[step], times[step]))


def _zipf_experiment(zipf: str, policy: str, warmup: float, duration: float) -> Experiment:
    scenario = load_scenario(f"paper-zipf-{zipf}", policy_overrides(policy, Policy()))
    return prepare(scenario, warmup, duration, 1)


def _laws_of_z(experiment: Experiment) -> dict[int, Floats]:
    """Simulate the distribution of Z in each class. The keys are the classes' first contents."""
    simulation = Simulation(experiment.scenario, experiment.demand, histogram=64)
    simulation.advance(50)
    simulation.forget_samples()
    simulation.advance(2000)
    counts = {
        part.start: simulation.world.available_counts[part].sum(0) for part in _CLASSES.values()
    }
    return {first: seen / seen.sum() for first, seen in counts.items()}


def _table(statics: Mapping[str, StaticCase]) -> Iterator[TableRow]:
    def line(quantity: str, simulated: float, mean_field: float, averaged: float) -> TableRow:
        printed = _PAPER.get(quantity, (None, None))
        return TableRow(quantity, printed[0], simulated, printed[1], mean_field, averaged)

    for symbol, column in (("E[Z]", "mean_available"), ("γ", "loss_rates")):
        for name, part in _CLASSES.items():
            means = (getattr(each.contents, column)[part].mean() for each in statics["classes"])
            yield line(f"{symbol}, {name}", *map(float, means))
    for name, case in statics.items():
        yield line(f"inefficiency, {name}", *(each.inefficiency for each in case))


def _scheme(name: str, starting: SimulationResult, settled: SimulationResult) -> Scheme:
    start = float(predict(starting.scenario).contents.replicas[-20:].mean())
    final = float(settled.contents.replicas[-20:].mean())
    took = adaptation_time(starting, final, start)
    if took == np.inf:
        took = adaptation_time(settled, final, start)
    return Scheme(name, settled.inefficiency, settled.origin_load, final, took)


def cell(value: Any) -> str:
    """Format one value for a table, in the report or at the terminal."""
    if value is None or isinstance(value, str):
        return value or ""
    return f"{value:,.0f}" if value >= 100 else f"{value:.2e}" if 0 < value < 1 else f"{value:.3g}"


def _report(reproduction: Reproduction, steady: int, settling: int) -> str:
    def rows(table: list[Any]) -> str:
        return "\n".join(f"| {' | '.join(map(cell, row))} |" for row in table)

    template = (resources.files("edgecdn.paper") / "report.md").read_text(encoding="utf-8")
    return template.format(
        version=version("edgecdn"),
        runs="one run" if reproduction.quick else "two runs",
        steady=steady,
        settling=settling,
        table=rows(reproduction.table),
        schemes=rows(reproduction.schemes),
    )
