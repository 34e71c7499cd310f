"""Computes the bound on the byte offload for a replayed log, whose future an ideal cache knows.

Belady's rule gives the bytes that must be missed for lack of storage. On a fleet, bytes must also
be missed whenever more responses are under way than there are streams, and the larger loss counts.
"""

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


class ReplayBound:
    """The bound from `start` to `end`, for any servers that time a service as `scenario` does.

    `stored` is the demand for the units that servers store, which may be slices, and `fits` marks
    those that fit on some server.
    """

    def __init__(
        self, scenario: Scenario, stored: Demand, fits: NDArray[np.bool_], start: float, end: float
    ) -> None:
        demand = whole_demand(stored)
        assert demand.trace is not None
        arrivals = demand.trace.times * (demand.trace.rate / demand.request_rate(scenario))
        if isinstance(stored, SliceDemand):
            times, contents, sent = _slices_between(stored, arrivals, start, end)
        else:
            window = slice(*arrivals.searchsorted([start, end]))
            times, contents = arrivals[window], demand.trace.contents[window]
            sent = demand.logged_bytes(window)
        del arrivals
        self._asked, self._mean_sent = float(sent.sum()), demand.mean_sent
        sent *= fits[contents]
        if self._asked:
            self._under_way, self._bin = _responses_under_way(times, sent, demand.mean_sent)
        del times
        self._sent, self._future = sent, BeladyCache(contents, stored.contents)

    def of(self, scenario: Scenario) -> float:
        if not self._asked:
            return 1.0
        if scenario.cluster.fleet:
            beyond = np.maximum(self._under_way - scenario.streams, 0).sum() * self._bin
            missed = max(
                self._future.missed(self._sent, scenario.storage), beyond * self._mean_sent
            )
        else:
            missed = _missed_in_slots(self._future, self._sent, scenario.storage)
        return float((self._sent.sum() - missed) / self._asked)


def _slices_between(
    stored: SliceDemand, arrivals: Floats, start: float, end: float
) -> tuple[Floats, NDArray[np.uint32], Floats]:
    """Return the time, the number and the bytes of each slice that is asked for, in order of time.

    If the log ends before `end`, its last responses count in full, as they do in the simulator.
    """
    begun = int(arrivals.searchsorted(end))
    most = round(stored.slices_per_request * len(arrivals))
    times, slices, sent = np.empty(most), np.empty(most, np.uint32), np.empty(most)
    settled = found = 0
    for part in chunks(begun):
        pieces = stored.cut.pieces(stored.whole, part)
        asked = arrivals[part][pieces.requests] + pieces.sent_before / stored.whole.mean_sent
        counted = (asked >= start) & ((asked < end) | (begun == len(arrivals)))
        new = slice(found, found := found + int(counted.sum()))
        times[new], slices[new], sent[new] = (
            each[counted] for each in (asked, pieces.slices, pieces.sent)
        )
        # Only slices that were asked for after this part's first request can be out of order.
        settled += int(times[settled : new.start].searchsorted(arrivals[part.start]))
        order = settled + times[settled:found].argsort(kind="stable")
        for column in (times, slices, sent):
            column[settled:found] = column[order]
    return times[:found], slices[:found], sent[:found]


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


def _responses_under_way(times: Floats, sent: Floats, mean_sent: float) -> tuple[Floats, float]:
    """Return the mean number of responses under way in each bin of time, and the width of a bin."""
    span = times[-1] - times[0] + 1
    bins = min(int(span * _BINS_PER_SERVICE), _MOST_BINS, 8 * len(times))
    changes, parts = np.zeros(bins + 1), np.zeros(bins + 1)
    for part in chunks(len(times)):
        for sign, moments in ((1.0, times[part]), (-1.0, times[part] + sent[part] / mean_sent)):
            into, whole = np.modf(np.minimum((moments - times[0]) * (bins / span), bins))
            np.add.at(changes, index := whole.astype(np.int64), sign)
            np.add.at(parts, index, sign * into)
    return (changes.cumsum() - parts)[:bins], span / bins
