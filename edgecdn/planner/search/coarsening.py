"""Enlarges the slices of a replay, where the real ones would take too long to simulate.

A download of 50 GB is 6,250 slices, which nearly all fare alike. So a content's slices are enlarged
until its mean request has only a few. Contents that are read in short ranges keep the real size,
which decides what a range costs the origin.
"""

from dataclasses import replace

import numpy as np

from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand, Floats
from edgecdn.planner.search.sampling import largest_pieces

_MOST_SLICES = 1_000_000
"""A replay may have this many slices besides its contents. Each takes some hundred bytes."""


def work_of(scenario: Scenario, demand: Demand) -> float:
    """Estimate how many requests the engine sees in one replay, counting one for each slice."""
    return _work(demand, _slice_sizes(scenario, demand))


def coarsened(scenario: Scenario, demand: Demand, most_work: float) -> Demand:
    """Return the demand with slices that are as small as `most_work` and the memory allow."""
    if not scenario.catalog.slice_bytes:
        return demand
    real = _slice_sizes(scenario, demand)
    most = np.maximum(np.floor(largest_pieces(scenario, real) / real), 1)
    sizes, pieces = real, 2.0 ** np.ceil(np.log2(max((demand.sent / real).max(), 1)))
    while _work(demand, sizes) > most_work and pieces > 1:
        pieces /= 2
        sizes = real * np.clip(demand.sent / pieces // real, 1, most)
    while (demand.sizes // sizes).sum() > _MOST_SLICES:
        sizes = np.where(demand.sizes / sizes >= (demand.sizes / sizes).max() / 2, 2 * sizes, sizes)
    return demand if (sizes == real).all() else replace(demand, slice_sizes=sizes)


def _slice_sizes(scenario: Scenario, demand: Demand) -> Floats:
    wanted = scenario.catalog.slice_bytes or np.inf
    sizes = wanted if demand.slice_sizes is None else demand.slice_sizes
    return np.maximum(np.where(demand.passed, demand.sizes, np.minimum(sizes, demand.sizes)), 1)


def _work(demand: Demand, slice_sizes: Floats) -> float:
    assert demand.trace is not None
    pieces = np.ceil(np.minimum(demand.sent, demand.sizes) / slice_sizes).clip(min=1)
    return float((demand.shares * pieces).sum() * demand.trace.requests)
