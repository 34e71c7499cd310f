"""Variants of a log, under assumptions that no key of a scenario expresses."""

from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cdn_core.traces.filtering import without_query
from cdn_core.traces.trace import NOT_WHOLE, UNCACHEABLE, Trace
from cdn_core.workload.log_keys import merged

_FEWEST_RESPONSES = 5
"""A content's sizes are judged only if it has this many responses."""
_MEAN_SIZES = 0.6, 0.98
"""A content may be generated anew for each request if its mean response is within these shares of
its longest. Viewers who leave give a lower mean, and counted headers a higher one.
"""
_FULL_SIZE, _FEW_FULL = 0.999, 0.25
"""A stored content has more than the second share of its responses at the first of its size."""

Booleans = NDArray[np.bool_]


def have_queries(trace: Trace) -> Booleans:
    """Tell for each content whether its key has a query."""
    return np.asarray(np.strings.find(trace.ids, "?") >= 0)


def without_queries(trace: Trace, chosen: Booleans) -> Trace:
    """Return the trace in which the chosen contents are named without their queries."""
    table = pl.DataFrame({"id": pl.Series(trace.ids.tolist(), dtype=pl.String), "is": chosen})
    name = pl.when("is").then(without_query(pl.col("id"))).otherwise("id")
    return merged(trace, table.select(name).to_series())


def seem_generated(trace: Trace) -> Booleans:
    """Tell for each content whether most responses have sizes of their own, near the others."""
    count = len(trace.sizes)
    if trace.sent is None:
        return np.zeros(count, bool)
    is_whole = ~trace.flagged(NOT_WHOLE | UNCACHEABLE)
    contents, sent = trace.contents[is_whole], trace.sent[is_whole]
    is_full = sent >= (_FULL_SIZE * trace.sizes).astype(np.float32)[contents]
    responses, full, total = np.zeros((3, count))
    np.add.at(responses, contents, 1.0)
    np.add.at(full, contents[is_full], 1.0)
    np.add.at(total, contents, sent)
    low, high = (share * responses * trace.sizes for share in _MEAN_SIZES)
    is_varied = (responses >= _FEWEST_RESPONSES) & (full <= _FEW_FULL * responses)
    return np.asarray(is_varied & (low < total) & (total < high))


def as_uncacheable(trace: Trace, chosen: Booleans) -> Trace:
    flags = chosen[trace.contents] * np.uint8(UNCACHEABLE)
    return replace(trace, flags=flags if trace.flags is None else flags | trace.flags)
