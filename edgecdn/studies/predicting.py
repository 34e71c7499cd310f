"""The `predict` study, which computes a scenario's losses with the analytic model."""

import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cdn_core.errors import InputError
from cdn_core.model.bound import offload_bound
from cdn_core.model.erlang import erlang_b
from cdn_core.model.losses import MODELS, Estimate, System
from cdn_core.model.placements import place
from cdn_core.scenario.file import load_scenario
from cdn_core.scenario.schema import Scenario
from cdn_core.scenario.section import Whole
from cdn_core.scenario.unused_keys import notes_on
from cdn_core.workload.demand import Demand, Floats, load_demand
from cdn_core.workload.slicing import require_fleet_for_slices
from edgecdn.studies import caveats
from edgecdn.studies.arguments import ScenarioLike, checked
from edgecdn.studies.execution.run_lengths import choose_run_lengths
from edgecdn.studies.results import Contents, header


@dataclass(frozen=True)
class Prediction:
    """What `predict` returns. docs/python.md describes the fields."""

    scenario: Scenario
    model: str
    inefficiency: float
    floor: float
    theta: float
    contents: Contents
    notes: list[str]
    """The ways in which the scenario lies outside the model."""
    wall_seconds: float
    _estimate: Estimate = field(repr=False)

    @checked
    def distribution(self, content: Whole) -> Floats:
        """Return P(Z = 0), …, P(Z = D) for the content at this index of `contents`.

        Z is the number of the content's D holders that are idle.
        """
        rates = self.contents.rates
        if not 0 <= content < len(rates):
            raise InputError(f"there is no content {content}; they go from 0 to {len(rates) - 1}")
        return self._estimate.distribution(rates[content], self.contents.replicas[content])

    def to_dict(self) -> dict[str, Any]:
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return public | {"contents": self.contents.to_dict()} | header("prediction", self.scenario)


@checked
def predict(scenario: ScenarioLike = "demo", *, model: str = "averaged") -> Prediction:
    """Predict the losses of the scenario's starting placement, under random matching.

    `model` is `averaged`, `mean-field` or `closed-form`. None of them describes a fleet, so a
    scenario with a fleet raises `InputError`.
    """
    began, scenario = time.perf_counter(), load_scenario(scenario)
    demand = load_demand(scenario)
    if scenario.cluster.fleet:
        warmup, duration, *_ = choose_run_lengths(scenario, demand)
        raise InputError(
            "the model is of equal servers with slots and one stream, so it cannot predict a"
            " fleet's losses; use simulate or compare. It can only say that no policy offloads"
            f" more than {offload_bound(scenario, demand, warmup, warmup + duration):.2%} of the"
            " bytes here"
        )
    found = estimate(scenario, demand, model)
    rate = float(np.sum(found.system.rates))
    columns = found.replicas, found.loss_rates, found.mean_available
    return Prediction(
        scenario=scenario,
        model=model,
        inefficiency=found.inefficiency,
        floor=erlang_b(scenario.cluster.servers, rate),
        theta=found.theta,
        contents=Contents.ranked(demand, rate, *columns),
        notes=[
            *notes_on(scenario),
            *caveats.of_formula(model, found),
            *caveats.of_model(scenario, demand),
            *caveats.of_placement(scenario, demand),
            *caveats.of_traffic(scenario, demand),
        ],
        wall_seconds=time.perf_counter() - began,
        _estimate=found,
    )


def estimate(scenario: Scenario, demand: Demand, model: str = "averaged") -> Estimate:
    if model not in MODELS:
        raise InputError(f"there is no model {model!r}; use {', '.join(MODELS)}")
    require_fleet_for_slices(scenario)
    servers, slots = scenario.cluster.servers, scenario.cluster.slots
    system = System(demand.shares * demand.request_rate(scenario, servers), servers, slots)
    return MODELS[model](system, place(scenario, demand)[0])
