"""Continues a short log, to show what caches would do once they are warm.

The log is played a second time, with new contents in the place of some of its own. How many are new
follows from Heaps' law, by which the distinct bytes grow as a power of the time. That power is
measured at the end of the log.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cdn_core.workload.demand import Demand

_EARLY = 0.75
"""The power is measured after this share of the requests. A later start is nearer to the future,
and noisier.
"""


def replaced_contents(demand: Demand) -> NDArray[np.intp]:
    """Return the contents that cannot come back, because the log shows that they are replaced."""
    return np.flatnonzero(False if demand.is_replaced is None else demand.is_replaced)


def likely_new_contents(demand: Demand, logs: float, rng: np.random.Generator) -> NDArray[np.intp]:
    """Return contents that are as many as are new in a mean one of this many successive `logs`."""
    trace = demand.trace
    assert trace is not None
    counts, is_early = trace.counts(), trace.counts(_EARLY) > 0
    distinct = np.minimum(counts * demand.sent, demand.sizes) * ~demand.passed
    growth = max(distinct.sum(), 1) / max(distinct[is_early].sum(), 1)
    power = min(math.log(growth, 1 / _EARLY), 1)
    # Those that were asked for least go first.
    order = np.lexsort((rng.random(demand.contents), counts * demand.sent / demand.sizes.clip(1)))
    count = distinct[order].cumsum().searchsorted(distinct.sum() * logs ** (power - 1), "right")
    return np.union1d(order[:count], replaced_contents(demand))


def played_twice(demand: Demand, seconds: float, renewed: NDArray[np.intp]) -> Demand:
    """Return a demand whose log begins again after `seconds`, with new contents in the place of
    those in `renewed`.
    """
    trace, count = demand.trace, demand.contents
    assert trace is not None
    owners, numbers = np.append(np.arange(count), renewed), np.arange(count)
    numbers[renewed] = count + np.arange(len(renewed))
    both = replace(
        trace.selected(np.tile(np.arange(trace.requests), 2)),
        times=np.append(trace.times, np.maximum(trace.times + seconds, trace.times[-1])),
        contents=np.append(trace.contents, numbers[trace.contents]).astype(np.uint32),
        ids=trace.ids[owners],
        sizes=trace.sizes[owners],
    )
    return Demand(
        both.counts() / both.requests,
        demand.sizes[owners],
        both,
        is_passed=demand.passed[owners],
        slice_sizes=None if demand.slice_sizes is None else demand.slice_sizes[owners],
    )
