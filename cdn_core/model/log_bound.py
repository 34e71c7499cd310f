"""The bound on the byte offload for a replayed log, whose future the best policy would know."""

import numpy as np
from numpy.typing import NDArray

from cdn_core.model.belady import Clairvoyant
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand, Floats

_SIZE_LEVELS = 32
"""Each costs a pass over the log, and more make the bound in slots a little tighter."""
_SAMPLED_REQUESTS = 100_000
_BINS_PER_SERVICE, _MOST_BINS = 8, 2**20


def replay_bound(
    scenario: Scenario, demand: Demand, fits: NDArray[np.bool_], start: float, end: float
) -> float:
    trace = demand.trace
    assert trace is not None
    times = trace.times * (trace.rate / demand.request_rate(scenario))
    window = slice(*times.searchsorted([start, end]))
    contents, sent = trace.contents[window], demand.logged_bytes(window)
    if not (asked := sent.sum()):
        return 1.0
    sent *= fits[contents]
    future = Clairvoyant(contents, demand.contents)
    if scenario.cluster.fleet:
        beyond = _excess_stream_time(scenario.streams, times[window], sent / demand.mean_sent)
        missed = max(future.missed(sent, scenario.storage), beyond * demand.mean_sent)
    else:
        missed = _missed_in_slots(future, sent, scenario.storage)
    return float((sent.sum() - missed) / asked)


def _missed_in_slots(future: Clairvoyant, sent: Floats, slots: int) -> float:
    """Belady's rule counts requests here. The bytes missed are the sum, over each size, of the
    requests missed that are at least so large, and none of those counts can be below Belady's.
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
    """The stream time for which more responses would be under way than there are streams."""
    span = times[-1] - times[0] + 1
    bins = min(int(span * _BINS_PER_SERVICE), _MOST_BINS, 8 * len(times))

    def under_way(moments: Floats) -> Floats:
        """The mean number in each bin, of responses that begin at these moments and never end."""
        into, whole = np.modf(np.minimum((moments - times[0]) * (bins / span), bins))
        index = whole.astype(np.int64)
        counts = np.bincount(index, minlength=bins + 1).cumsum()
        return np.asarray(counts - np.bincount(index, into, bins + 1))[:bins]

    excess = under_way(times) - under_way(times + lengths) - streams
    return float(np.maximum(excess, 0).sum() * span / bins)
