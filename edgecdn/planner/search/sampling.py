"""Shrinks a long log to a sample that needs the same servers and covers the same time.

A content is kept with a chance p, and is then made 1/p times as large, to stand for those that were
left out. The sample therefore needs as much storage and as many streams as the whole log, and no
fleet has to be scaled. Its slices grow with it. Contents that are large, or that carry many of the
bytes, are always kept. The requests for a popular content are thinned, and those that remain carry
the bytes of the others.
"""

from dataclasses import replace

import numpy as np

from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand, Floats
from cdn_core.workload.seeds import generator

REQUESTS = 250_000
"""The requests that a sample aims at, besides those for the contents that must be kept. A larger
sample is more exact, and slows the search in proportion.
"""
_MOST_SHARE_OF_BYTES = 1 / 1000
"""A content is not enlarged beyond this share of the bytes asked for. A higher limit gives a
shorter sample, in which single contents weigh more.
"""
_MOST_SHARE_OF_SERVER = 1 / 20
"""A content or a slice is not enlarged beyond this share of the smallest server that could store
it, so that it still packs into servers as the real ones do.
"""
_THINNING_STARTS_AT = 100
"""Beyond this many requests for one content, the number that is kept grows only logarithmically."""


def sample_of(scenario: Scenario, demand: Demand, requests: int) -> Demand | None:
    """Draw a sample that aims at `requests`. Return None if it would not be under half the log."""
    trace, sizes = demand.trace, demand.sizes
    assert trace is not None
    if trace.requests <= 2 * requests:
        return None
    counts, popular = trace.counts(), max(_THINNING_STARTS_AT, requests / demand.contents)
    thinned = np.minimum(counts, popular * (1 + np.log(np.maximum(counts / popular, 1))))

    asked, weights = counts * demand.sent, np.maximum(sizes / sizes.mean(), 1)
    pieces = np.minimum(sizes, scenario.catalog.slice_bytes or np.inf)
    chances = np.maximum.reduce(
        [
            weights * (requests / (weights * thinned).sum()),
            asked / (_MOST_SHARE_OF_BYTES * asked.sum()),
            pieces / largest_pieces(scenario, pieces),
        ]
    ).clip(max=1)
    if (chances * thinned).sum() > trace.requests / 2:
        return None

    # Systematic sampling, in order of popularity and then size, keeps a fair share of each kind.
    rng, order = generator(scenario.seed, "sample"), np.lexsort((sizes, counts))
    steps = np.floor(chances[order].cumsum() + rng.random())
    is_chosen = np.zeros(demand.contents, bool)
    is_chosen[order] = np.diff(steps, prepend=0) > 0
    kept = np.flatnonzero(
        (thinned / counts * is_chosen)[trace.contents] > rng.random(trace.requests)
    )

    chosen, contents = np.unique(trace.contents[kept], return_inverse=True)
    short = trace.selected(kept)
    sent = sizes[short.contents] if short.sent is None else short.sent.astype(np.float64)
    stretch = (asked / chances)[chosen] / np.maximum(np.bincount(contents, sent), 1)
    offsets = trace.offsets
    if offsets is not None:  # A range keeps its place in a content whose size is stretched.
        offsets = (offsets[kept] / chances[chosen][contents]).astype(np.uint64)
    short = replace(
        short,
        contents=contents.astype(np.uint32),
        ids=trace.ids[chosen],
        sizes=np.round((sizes / chances)[chosen]),
        sent=np.round(sent * stretch[contents]).astype(np.uint64),
        offsets=offsets,
    )
    is_cut = (pieces < sizes)[chosen]
    return Demand(
        short.counts() / short.requests,
        short.sizes,
        short,
        is_passed=demand.passed[chosen],
        is_replaced=None if demand.is_replaced is None else demand.is_replaced[chosen],
        slice_sizes=np.where(is_cut, np.ceil((pieces / chances)[chosen]), short.sizes).clip(min=1),
    )


def largest_pieces(scenario: Scenario, sizes: Floats) -> Floats:
    """Return the size to which each content or slice of these sizes may be enlarged."""
    rooms = np.sort([*(group.storage for group in scenario.groups), np.inf])
    return np.asarray(_MOST_SHARE_OF_SERVER * rooms[rooms.searchsorted(sizes)])
