"""A short log that stands for a long one, on the same servers and in the same time.

A content is kept with a chance p, and then made 1/p times as large, to stand for those left out. So
the sample needs as much storage and as many streams as the whole, and no fleet has to be scaled.
Contents that are large, or that carry many of the bytes, are always kept. The requests for a
popular content are thinned, and those that remain carry the bytes of the others.
"""

from dataclasses import replace

import numpy as np

from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand
from cdn_core.workload.seeds import generator

REQUESTS = 250_000
"""Aimed at, besides those for the contents that must be kept. The search's time follows it."""
_MOST_SHARE_OF_BYTES = 1 / 1000
"""No content stands for others beyond this share of the bytes."""
_MOST_SHARE_OF_SERVER = 1 / 20
"""Nor beyond this share of the smallest server that could store it."""
_THINNING_STARTS_AT = 100
"""Past so many requests for one content, those kept grow only as their logarithm."""


def sample_of(scenario: Scenario, demand: Demand, requests: int) -> Demand | None:
    """None if the log is short, or if a sample would not be much shorter."""
    trace, sizes = demand.trace, demand.sizes
    assert trace is not None
    if trace.requests <= 2 * requests:
        return None
    counts, popular = trace.counts(), max(_THINNING_STARTS_AT, requests / demand.contents)
    thinned = np.minimum(counts, popular * (1 + np.log(np.maximum(counts / popular, 1))))

    asked, weights = counts * demand.sent, np.maximum(sizes / sizes.mean(), 1)
    rooms = np.sort([*(group.storage for group in scenario.groups), np.inf])
    chances = np.maximum.reduce(
        [
            weights * (requests / (weights * thinned).sum()),
            asked / (_MOST_SHARE_OF_BYTES * asked.sum()),
            sizes / (_MOST_SHARE_OF_SERVER * rooms[rooms.searchsorted(sizes)]),
        ]
    ).clip(max=1)
    if (chances * thinned).sum() > trace.requests / 2:
        return None

    # Even steps through the contents, by popularity and then size, keep a fair share of each kind.
    rng, order = generator(scenario.seed, "sample"), np.lexsort((sizes, counts))
    steps = np.floor(chances[order].cumsum() + rng.random())
    is_chosen = np.zeros(demand.contents, bool)
    is_chosen[order] = np.diff(steps, prepend=0) > 0
    kept = np.flatnonzero(
        (thinned / counts * is_chosen)[trace.contents] > rng.random(trace.requests)
    )

    chosen, contents = np.unique(trace.contents[kept], return_inverse=True)
    sent = demand.logged_bytes()[kept]
    stretch = (asked / chances)[chosen] / np.maximum(np.bincount(contents, sent), 1)
    short = replace(
        trace,
        times=trace.times[kept],
        contents=contents.astype(np.uint32),
        ids=trace.ids[chosen],
        sizes=np.round((sizes / chances)[chosen]),
        sent=np.round(sent * stretch[contents]).astype(np.uint64),
    )
    return Demand(short.counts() / short.requests, short.sizes, short)
