"""Computes the bound on the byte offload for a replayed log, whose future an ideal cache knows.

Belady's rule gives the bytes that must be missed for lack of storage. On a fleet, bytes must also
be missed whenever more responses are under way than there are streams, and the larger loss counts.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdn_core.model.belady import BeladyCache
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand, Floats
from cdn_core.workload.slicing import SliceDemand, chunks, whole_demand

_SIZE_LEVELS = 32
"""The sizes at which `_missed_in_slots` counts. More tighten the bound a little, but each costs a
pass over the log.
"""
_SAMPLED_REQUESTS = 100_000
"""Those sizes are chosen from about this many requests, to avoid sorting a whole long log."""
_BINS_PER_SERVICE = 8
"""Busy streams are averaged over this many bins per mean service. Finer bins see shorter peaks."""
_MOST_BINS = 2**20
"""The limit on the number of bins, which keeps the memory for a long log small."""


def replay_bound(
    scenario: Scenario, stored: Demand, fits: NDArray[np.bool_], start: float, end: float
) -> float:
    """Return the bound from `start` to `end`.

    `stored` is the demand for the units that servers store, which may be slices, and `fits` marks
    those that fit on some server.
    """
    demand = whole_demand(stored)
    trace = demand.trace
    assert trace is not None
    times = trace.times * (trace.rate / demand.request_rate(scenario))
    if isinstance(stored, SliceDemand):
        times, contents, sent = _slices_between(stored, times, start, end)
    else:
        window = slice(*times.searchsorted([start, end]))
        times, contents, sent = times[window], trace.contents[window], demand.logged_bytes(window)
    if not (asked := sent.sum()):
        return 1.0
    sent *= fits[contents]
    future = BeladyCache(contents, stored.contents)
    if scenario.cluster.fleet:
        beyond = _excess_stream_time(scenario.streams, times, sent / demand.mean_sent)
        missed = max(future.missed(sent, scenario.storage), beyond * demand.mean_sent)
    else:
        missed = _missed_in_slots(future, sent, scenario.storage)
    return float((sent.sum() - missed) / asked)


def _slices_between(
    stored: SliceDemand, arrivals: Floats, start: float, end: float
) -> tuple[Floats, NDArray[np.uint32], Floats]:
    """Return the time, the number and the bytes of each slice that is asked for, in order of time.

    If the log ends before `end`, its last responses count in full, as they do in the simulator.
    """
    begun = int(arrivals.searchsorted(end))
    waiting: tuple[NDArray[Any], ...] = np.zeros(0), np.zeros(0, np.uint32), np.zeros(0)
    found = [[column] for column in waiting]
    for part in chunks(begun):
        pieces = stored.cut.pieces(stored.whole, part)
        times = arrivals[part][pieces.requests] + pieces.sent_before / stored.whole.mean_sent
        counted = (times >= start) & ((times < end) | (begun == len(arrivals)))
        new: tuple[NDArray[Any], ...] = (
            times[counted],
            pieces.slices[counted].astype(np.uint32),
            pieces.sent[counted],
        )
        columns = [np.concatenate(pair) for pair in zip(waiting, new, strict=True)]
        order = columns[0].argsort(kind="stable")
        # Slices that come after the next part's first request wait to be sorted with that part.
        until = arrivals[part.stop] if part.stop < begun else np.inf
        due = columns[0][order].searchsorted(until)
        waiting = tuple(column[order[due:]] for column in columns)
        for parts, column in zip(found, columns, strict=True):
            parts.append(column[order[:due]])
    times, slices, sent = (np.concatenate(found.pop(0)) for _ in range(3))
    return times, slices, sent


def _missed_in_slots(future: BeladyCache, sent: Floats, slots: int) -> float:
    """Return a lower bound on the bytes missed by a cache in which every content takes one slot.

    There Belady's rule minimises the requests missed, and not the bytes. But the bytes missed are
    the integral, over all sizes, of the number of missed requests of at least that size. The rule
    gives a lower bound on each of those numbers.
    """
    sample = np.sort(np.append(sent[:: 1 + len(sent) // _SAMPLED_REQUESTS], sent.max()))
    least = sample[sample.cumsum().searchsorted(sample.sum() / 100)]
    places = sample.searchsorted(np.geomspace(least, sample[-1], _SIZE_LEVELS))
    missed, below = 0.0, 0.0
    for size in np.unique(sample[np.minimum(places, len(sample) - 1)]):
        if not (count := future.missed((sent >= size).astype(np.float64), slots)):
            break
        missed, below = missed + count * (size - below), size
    return missed


def _excess_stream_time(streams: int, times: Floats, lengths: Floats) -> float:
    """Integrate over time the number of responses under way that exceeds `streams`."""
    span = times[-1] - times[0] + 1
    bins = min(int(span * _BINS_PER_SERVICE), _MOST_BINS, 8 * len(times))

    def under_way(moments: Floats) -> Floats:
        """Return the mean number of responses in each bin, if they began then and never ended."""
        into, whole = np.modf(np.minimum((moments - times[0]) * (bins / span), bins))
        index = whole.astype(np.int64)
        counts = np.bincount(index, minlength=bins + 1).cumsum()
        return np.asarray(counts - np.bincount(index, into, bins + 1))[:bins]

    excess = under_way(times) - under_way(times + lengths) - streams
    return float(np.maximum(excess, 0).sum() * span / bins)
