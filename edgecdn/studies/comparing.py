"""Several policies, or values of one key, on common request streams."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from cdn_core.errors import InputError
from cdn_core.scenario.file import load_scenario
from cdn_core.scenario.schema import Scenario
from edgecdn.studies.policies import USUAL, policy_overrides
from edgecdn.studies.results import SimulationResult, header
from edgecdn.studies.runs import prepare
from edgecdn.studies.simulating import ScenarioLike, carry_out
from edgecdn.studies.workers import Progress

MAX_ROWS = 10_000
FAIR_SHARE = 0.25

_FIGURES = (
    *("origin_load", "origin_load_interval", "inefficiency", "interval", "floor"),
    *("requests", "losses", "origin_copies", "peer_copies", "warmup", "duration", "runs"),
)


class Row(NamedTuple):
    policy: str
    settings: dict[str, Any]
    """The swept keys and their values."""
    result: SimulationResult

    def to_dict(self) -> dict[str, Any]:
        figures = {name: getattr(self.result, name) for name in _FIGURES}
        return {"policy": self.policy, "settings": self.settings, **figures}


@dataclass(frozen=True)
class Comparison:
    scenario: Scenario
    rows: list[Row]
    """In the order of the sweep, and at each of its points from the lowest origin load up."""
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        rows = [row.to_dict() for row in self.rows]
        return header("comparison", self.scenario) | {"rows": rows, "notes": self.notes}


def compare(
    scenario: ScenarioLike = "demo",
    *,
    policies: Sequence[str] | None = None,
    sweep: Mapping[str, Sequence[Any]] | None = None,
    warmup: float | None = None,
    duration: float | None = None,
    runs: int = 1,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """Each policy at each combination of the swept values.

    With no policies, a sweep uses the scenario's own, and a plain comparison the usual ones.
    """
    base, sweep, notes = load_scenario(scenario), sweep or {}, []
    if base.traffic.is_replay and base.traffic.learn is None:
        base = load_scenario(base, {"traffic.learn": FAIR_SHARE})
        notes.append(
            f"Placements learn from the first {FAIR_SHARE:.0%} of the log (traffic.learn)."
        )
    names = [policies] if isinstance(policies, str) else policies or (() if sweep else USUAL)
    variants = {
        name: load_scenario(base, policy_overrides(name, base.policy.placement)) for name in names
    } or {"scenario": base}
    every = itertools.islice(itertools.product(*sweep.values()), MAX_ROWS + 1)
    points = [dict(zip(sweep, values, strict=True)) for values in every]
    if not 0 < len(points) * len(variants) <= MAX_ROWS:
        raise InputError(f"a comparison needs from 1 to {MAX_ROWS:,} rows")

    experiments = []
    for point in points:
        scenarios = [load_scenario(variant, point) for variant in variants.values()]
        # All get the warm-up of the slowest, so that they are measured on the same requests.
        slowest = max(scenarios, key=lambda each: each.policy.eviction != "none")
        timing = prepare(slowest, warmup, duration)
        notes += timing.notes
        experiments += [prepare(each, timing.warmup, timing.duration) for each in scenarios]
    results = iter(carry_out(experiments, runs, workers, scheduler, progress))
    rows: list[Row] = []
    for point in points:
        unranked = [Row(name, point, next(results)) for name in variants]
        rows += sorted(unranked, key=lambda row: row.result.origin_load)
    notes += [note for row in rows for note in row.result.notes if not note.startswith("Only")]
    return Comparison(base, rows, list(dict.fromkeys(notes)))
