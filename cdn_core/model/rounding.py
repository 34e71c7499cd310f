"""Rounds fractional numbers of replicas to whole ones that fit in the storage."""

import numpy as np

from cdn_core.model.chain import Counts
from cdn_core.scenario.cluster import Group
from cdn_core.workload.demand import Floats


def usable_storage(group: Group, sizes: Counts) -> int:
    """Return the storage that a group can fill with these contents, at most once on each server."""
    odd = group.storage % int(sizes[0]) if sizes.min() == sizes.max() else 0
    return group.servers * min(group.storage - odd, int(sizes.sum()))


def apportion(weights: Floats, total: int, cap: int) -> Counts:
    """Split `total` into whole numbers of at most `cap`, in proportion to `weights`."""
    return rounded(capped_shares(weights, np.ones(len(weights), np.int64), total, cap), total)


def capped_shares(weights: Floats, sizes: Counts, total: int, cap: int) -> Floats:
    """Return numbers in proportion to `weights`, up to `cap`, with Σ number · size = total."""
    if cap * int(sizes.sum()) <= total:
        return np.full(len(weights), float(cap))
    weights = np.maximum(weights / (weights.max() or 1.0), 1e-200)
    order = np.argsort(-weights, kind="stable")
    ordered, taken = weights[order], sizes[order].astype(np.float64)
    # If the k heaviest are capped, the others share what is left at scales[k].
    scales = (total - cap * (taken.cumsum() - taken)) / (ordered * taken)[::-1].cumsum()[::-1]
    return np.asarray(np.minimum(weights * scales[np.argmax(scales * ordered <= cap)], cap))


def rounded(
    exact: Floats, total: int, sizes: Counts | None = None, owed: Floats | float = 0.0
) -> Counts:
    """Round every number down, and then round up as many as fit in `total`.

    Those with the largest remainder go first. `owed` is added to the remainders for that purpose.
    """
    counts = np.floor(exact).astype(np.int64)
    sizes = np.ones_like(counts) if sizes is None else sizes
    order = np.argsort(counts - exact - owed, kind="stable")
    order = order[(counts < exact)[order]]
    counts[while_they_fit(order, sizes, total - int(counts @ sizes))] += 1
    return counts


def while_they_fit(order: Counts, sizes: Counts, room: int) -> Counts:
    """Take contents in this `order` until `room` is full, skipping any that no longer fit."""
    taken = [order[:0]]
    while len(order := order[sizes[order] <= room]):
        ends = sizes[order].cumsum()
        count = int(np.searchsorted(ends, room, side="right"))
        taken.append(order[:count])
        order, room = order[count:], room - int(ends[count - 1])
    return np.concatenate(taken)
