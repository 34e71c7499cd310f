"""Computes the bound on an experiment's byte offload, once for all the policies compared."""

import numpy as np

from cdn_core.model.bound import offload_bound
from edgecdn.studies.execution.experiment import Experiment


class BoundCache:
    """Remembers bounds by everything that they depend on, which does not include the policy."""

    def __init__(self) -> None:
        self._known: dict[tuple[str, float, float, int], float] = {}

    def of(self, experiment: Experiment) -> float:
        setting = experiment.scenario.model_dump_json(exclude={"policy"})
        key = setting, experiment.warmup, experiment.duration, experiment.runs
        if key not in self._known:
            self._known[key] = _over_the_runs(experiment)
        return self._known[key]


def _over_the_runs(experiment: Experiment) -> float:
    """Average the bound over runs with different sizes, weighted by bytes as the offload is."""
    scenario, start = experiment.scenario, experiment.warmup
    bounds, weights = [], []
    for run in range(experiment.runs if experiment.demand.has_drawn_sizes else 1):
        demand = experiment.demand.in_run(scenario, run)
        bounds.append(offload_bound(scenario, demand, start, start + experiment.duration, run))
        weights.append(demand.mean_sent)
    return 1 - float(np.average(1 - np.array(bounds), weights=weights))
