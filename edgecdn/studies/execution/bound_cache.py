"""The bound on an experiment's byte offload, which is the same under every policy."""

import numpy as np

from cdn_core.model.bound import offload_bound
from edgecdn.studies.execution.experiment import Experiment


class BoundCache:
    def __init__(self) -> None:
        self._known: dict[tuple[str, float, float, int], float] = {}

    def of(self, experiment: Experiment) -> float:
        setting = experiment.scenario.model_dump_json(exclude={"policy"})
        key = setting, experiment.warmup, experiment.duration, experiment.runs
        if key not in self._known:
            self._known[key] = _over_the_runs(experiment)
        return self._known[key]


def _over_the_runs(experiment: Experiment) -> float:
    """Runs that draw their own sizes count by their bytes, as in the offload itself."""
    scenario, start = experiment.scenario, experiment.warmup
    bounds, weights = [], []
    for run in range(experiment.runs if experiment.demand.has_drawn_sizes else 1):
        demand = experiment.demand.in_run(scenario, run)
        bounds.append(offload_bound(scenario, demand, start, start + experiment.duration, run))
        weights.append(demand.mean_sent)
    return 1 - float(np.average(1 - np.array(bounds), weights=weights))
