"""The `compare` study, which ranks policies or sweeps keys on the same requests."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from cdn_core.errors import InputError
from cdn_core.scenario.file import load_scenario
from cdn_core.scenario.policy import PRESETS, Policy
from cdn_core.scenario.schema import Provenance, Scenario
from cdn_core.scenario.section import Real, Whole, normalised_key
from cdn_core.scenario.unused_keys import unmet_need, unused_keys, value_of
from cdn_core.workload.demand import load_demand
from edgecdn.studies.arguments import Names, ScenarioLike, Values, checked
from edgecdn.studies.execution.experiment import make_experiment
from edgecdn.studies.execution.run_lengths import choose_run_lengths
from edgecdn.studies.execution.workers import Progress
from edgecdn.studies.policies import policy_overrides, usual_policies
from edgecdn.studies.results import SimulationResult, header
from edgecdn.studies.simulating import run_experiments

MAX_ROWS = 10_000
LEARNING_SHARE = 0.25
"""The share of a log that placements learn from by default. The rest is measured, so a larger share
gives better placements but fewer requests to judge them by.
"""

_FIGURES = (
    *("origin_load", "origin_load_interval", "inefficiency", "interval", "floor"),
    *("requests", "losses", "origin_copies", "peer_copies", "warmup", "duration", "runs"),
)


class Row(NamedTuple):
    """One policy at one combination of the swept values."""

    policy: str
    """The name that was asked for, unless a key replaced it. `result.policy` always names what ran.
    """
    settings: dict[str, Any]
    """The swept keys and their values."""
    result: SimulationResult

    def to_dict(self) -> dict[str, Any]:
        figures = {name: getattr(self.result, name) for name in _FIGURES}
        return {
            "policy": self.policy,
            "settings": self.settings,
            **figures,
            "ran": self.result.policy,
            **self.result.byte_figures(),
        }


@dataclass(frozen=True)
class Comparison:
    scenario: Scenario
    rows: list[Row]
    """The rows in the order of the sweep, with the best policy first at each point.

    The best has the lowest cost on a fleet, and otherwise the lowest origin load. Without zones,
    the lowest cost is the highest byte offload.
    """
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        rows = [row.to_dict() for row in self.rows]
        return header("comparison", self.scenario) | {"rows": rows, "notes": self.notes}


@checked
def compare(
    scenario: ScenarioLike = "demo",
    *,
    policies: Names | None = None,
    sweep: Mapping[str, Values] | None = None,
    warmup: Real | None = None,
    duration: Real | None = None,
    runs: Whole | None = None,
    workers: Whole | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """Simulate each of `policies` at each combination of the values in `sweep`.

    If no policies are given, a sweep uses the scenario's own policy, and a comparison without a
    sweep uses a standard selection. The other arguments are those of `simulate`.
    """
    base, sweep, notes = load_scenario(scenario), sweep or {}, []
    asked = base
    if base.traffic.is_replay and base.traffic.learn is None:
        base = load_scenario(base, {"traffic.learn": LEARNING_SHARE})
        notes.append(
            f"Placements learn from the first {LEARNING_SHARE:.0%} of the log (traffic.learn)."
        )
    names = policies or (() if sweep else usual_policies(base))
    bare = base.with_provenance(Provenance())
    variants = {
        name: load_scenario(bare, policy_overrides(name, base.policy)) for name in names
    } or {"scenario": bare}
    every = itertools.islice(itertools.product(*sweep.values()), MAX_ROWS + 1)
    points = [dict(zip(sweep, values, strict=True)) for values in every]
    if not 0 < len(points) * len(variants) <= MAX_ROWS:
        raise InputError(f"a comparison needs from 1 to {MAX_ROWS:,} rows")

    experiments = []
    for point in points:
        scenarios = [load_scenario(variant, point) for variant in variants.values()]
        # Every policy gets the longest warm-up and duration that any of them needs, so that they
        # are all measured on the same requests.
        demand = load_demand(scenarios[0])
        wanted = [choose_run_lengths(each, demand, warmup, duration, runs) for each in scenarios]
        longest = max(each.warmup for each in wanted), max(each.duration for each in wanted)
        count = min(each.runs for each in wanted)
        notes += [note for each in wanted for note in each.notes if base.traffic.is_replay]
        experiments += [
            make_experiment(s, demand, choose_run_lengths(s, demand, *longest, count))
            for s in scenarios
        ]
    results = iter(run_experiments(experiments, workers, scheduler, progress))
    rows: list[Row] = []
    for point in points:
        unranked = [_row(name, each, point, next(results)) for name, each in variants.items()]
        rows += sorted(unranked, key=_cost)
    notes = [*asked.provenance.notes, *_unused(asked, rows, sweep), *notes]
    notes += [note for row in rows for note in _notes_of(row)]
    return Comparison(base, rows, list(dict.fromkeys(notes)))


def _cost(row: Row) -> float:
    result = row.result
    return result.cost if result.scenario.cluster.fleet else result.origin_load


def _row(name: str, variant: Scenario, point: dict[str, Any], result: SimulationResult) -> Row:
    before, ran = variant.policy, result.scenario.policy
    names_preset = any(part.strip().lower() in PRESETS for part in name.split(","))
    is_replaced = (before.preset, before.eviction) != (ran.preset, ran.eviction)
    if (is_replaced and name != "scenario") or (names_preset and not ran.preset):
        name = result.policy
    # A swept value like "80%" or "2 GB" is reported as the number that it was parsed to.
    understood = {key: value_of(result.scenario, normalised_key(key)) for key in point}
    numbers = {
        k: v for k, v in understood.items() if isinstance(point[k], str) and type(v) in (int, float)
    }
    return Row(name, point | numbers, result)


def _unused(asked: Scenario, rows: Sequence[Row], sweep: Mapping[str, Any]) -> Iterator[str]:
    """Yield a note for each key of the scenario that had no effect in any row."""
    ran, swept = [row.result.scenario for row in rows], {normalised_key(key) for key in sweep}
    for key, need in unused_keys(asked):
        if all(unmet_need(each, key) for each in ran):
            yield f"{key} has no effect here: it needs {need}."
    usual = Policy.model_validate({"preset": asked.policy.preset})
    for name, value in asked.policy:
        key = f"policy.{name}"
        is_set = key in asked.provenance.overridden or value != getattr(usual, name)
        has_effect = any(value_of(s, key) == value and not unmet_need(s, key) for s in ran)
        if is_set and not (has_effect or key in swept or unmet_need(asked, key)):
            yield f"The scenario's {key} has no effect: no policy compared here takes it."


def _notes_of(row: Row) -> Iterator[str]:
    scenario = row.result.scenario
    yield from scenario.provenance.notes
    for key, need in unused_keys(scenario):
        if key in scenario.provenance.overridden:
            yield f"{key} has no effect under {row.result.policy}: it needs {need}."
    yield from (note for note in row.result.notes if not note.startswith("Only"))
