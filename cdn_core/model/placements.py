"""Static placements: how many replicas each content gets."""

import numpy as np
from numpy.typing import NDArray

from cdn_core.scenario import Scenario
from cdn_core.workload.demand import Floats

Counts = NDArray[np.int64]

PROPORTIONAL_CAP = 0.95


def place(scenario: Scenario, shares: Floats, servers: int) -> Counts:
    """The scenario's placement on `servers` servers, which need not be the number it names."""
    contents = len(shares)
    total = servers * min(scenario.cluster.slots, contents)
    match scenario.policy.placement:
        case "empty":
            return np.zeros(contents, np.int64)
        case "given":
            return _given(scenario, servers)
        case "uniform":
            return apportion(np.ones(contents), total, servers)
    cap = max(int(PROPORTIONAL_CAP * servers), -(-total // contents))
    return apportion(shares, total, cap)


def apportion(weights: Floats, total: int, cap: int) -> Counts:
    """Whole numbers up to `cap` that add up to `total`, otherwise in proportion to `weights`."""
    weights = np.maximum(weights / (weights.max() or 1.0), 1e-200)
    ordered = np.sort(weights)[::-1]
    # If the k heaviest are capped, the others share what is left at scales[k].
    scales = (total - cap * np.arange(len(weights))) / ordered[::-1].cumsum()[::-1]
    fits = np.flatnonzero(scales * ordered <= cap)
    if not len(fits):
        return np.full(len(weights), cap, np.int64)
    return rounded(np.minimum(weights * scales[fits[0]], cap), total)


def rounded(exact: Floats, total: int) -> Counts:
    """Round down, then give what is left to the largest remainders."""
    counts = np.floor(exact).astype(np.int64)
    counts[np.argsort(counts - exact, kind="stable")[: total - counts.sum()]] += 1
    return counts


def _given(scenario: Scenario, servers: int) -> Counts:
    classes = scenario.traffic.classes or ()
    given = np.repeat([g.replicas or 0 for g in classes], [g.contents for g in classes])
    planned = scenario.cluster.servers
    return rounded(given * servers / planned, int(given.sum()) * servers // planned)
