"""Enlarges the slices of a replay, where the real ones would take too long to simulate.

A download of 50 GB is 6,250 slices, which nearly all fare alike. So a content's slices are enlarged
until its mean request has only a few. Contents that are read in short ranges keep the real size,
which decides what a range costs the origin.
"""

from dataclasses import replace

import numpy as np

from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand, Floats
from cdn_core.workload.slicing import Cut
from edgecdn.planner.search.sampling import largest_pieces

_MOST_SLICES = 1_000_000
"""A replay aims at no more slices than this. Each takes some hundred bytes of memory."""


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
    if (demand.sizes // sizes).sum() > _MOST_SLICES:
        demand = _without_untouched_slices(demand, sizes)
    while (demand.sizes // sizes).sum() > _MOST_SLICES:
        counts = demand.sizes / sizes * (2 * sizes <= np.minimum(demand.sent, most * real))
        if not counts.any():
            break
        sizes = np.where(counts >= counts.max() / 2, 2 * sizes, sizes)
    return demand if (sizes == real).all() else replace(demand, slice_sizes=sizes)


def _without_untouched_slices(demand: Demand, slice_sizes: Floats) -> Demand:
    """Cut the slices that no request touches out of their contents. No replay would notice them."""
    trace, steps = demand.trace, slice_sizes.astype(np.int64)
    assert trace is not None
    counts = -(-np.maximum(demand.sizes, 1).astype(np.int64) // steps)
    cut = Cut(np.append(0, counts.cumsum()), steps)
    low, high = cut.touched(demand, slice(None))[:2]
    order = low.argsort()
    reached = np.append(-1, np.maximum.accumulate(high[order])[:-1])
    dropped = np.empty_like(low)
    dropped[order] = np.maximum(low[order] - reached - 1, 0).cumsum()

    # `dropped` also counts the slices that earlier contents lose, and `earlier` is that number.
    new_firsts = np.full(demand.contents, cut.firsts[-1])
    highest, most_dropped = np.zeros((2, demand.contents), np.int64)
    np.minimum.at(new_firsts, trace.contents, low - dropped)
    np.maximum.at(highest, trace.contents, high)
    np.maximum.at(most_dropped, trace.contents, dropped)
    earlier = cut.firsts[:-1] - new_firsts
    ends = np.minimum((highest + 1 - cut.firsts[:-1]) * steps, demand.sizes)
    sizes = ends - (most_dropped - earlier) * steps
    shifts = (dropped - earlier[trace.contents]) * steps[trace.contents]
    offsets = (demand.logged_offsets() - shifts).astype(np.uint64)
    return replace(demand, sizes=sizes, trace=replace(trace, sizes=sizes, offsets=offsets))


def _slice_sizes(scenario: Scenario, demand: Demand) -> Floats:
    wanted = scenario.catalog.slice_bytes or np.inf
    sizes = wanted if demand.slice_sizes is None else demand.slice_sizes
    return np.maximum(np.where(demand.passed, demand.sizes, np.minimum(sizes, demand.sizes)), 1)


def _work(demand: Demand, slice_sizes: Floats) -> float:
    assert demand.trace is not None
    pieces = np.ceil(np.minimum(demand.sent, demand.sizes) / slice_sizes).clip(min=1)
    return float((demand.shares * pieces).sum() * demand.trace.requests)
