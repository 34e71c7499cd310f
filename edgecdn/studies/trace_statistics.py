"""Computes the statistics that `edgecdn trace` prints, among them a fitted Zipf exponent."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from cdn_core.traces.trace import UNCACHEABLE, Trace

_RELIABLE_COUNT = 5
"""Only contents with this many requests are fitted. Lower counts are mostly chance, and ranking
contents by them would flatten the tail.
"""
_FEWEST_RANKS = 10
"""At least this many of the most popular contents are fitted, even if their counts are lower."""
_LARGEST_EXPONENT = 10.0
"""The fit stops here, which is also the largest `traffic.zipf` that a scenario accepts."""


def describe(trace: Trace) -> dict[str, Any]:
    counts, window = trace.counts(), max(trace.resolution, 1.0)
    _, per_window = np.unique((trace.times / window).astype(np.int64), return_counts=True)
    durations = np.zeros(0) if trace.durations is None else trace.durations[trace.durations > 0]
    uncacheable = trace.flagged(UNCACHEABLE)
    return {
        "format": trace.format,
        "requests": trace.requests,
        "contents": len(counts),
        "seconds": trace.seconds,
        "mean_rate": trace.requests / max(trace.seconds, window),
        "peak_rate": per_window.max() / window,
        "zipf": fit_zipf(counts),
        "asked_once": float((counts == 1).mean()),
        "bytes": 0 if trace.sent is None else int(trace.sent.sum(dtype=np.uint64)),
        "catalog_bytes": int(trace.sizes.sum()),
        "timed_requests": len(durations),
        "median_duration": round(float(np.median(durations)), 6) if len(durations) else None,
        "uncacheable_requests": int(uncacheable.sum()),
        "uncacheable_bytes": 0
        if trace.sent is None
        else int(trace.sent.sum(dtype=np.uint64, where=uncacheable)),
        "skipped": sum(trace.skipped.values()),
        "skipped_by_reason": trace.skipped,
        "other_lines": trace.other_lines,
        "columns": trace.columns,
        "notes": list(trace.notes),
    }


def fitted_ranks(counts: NDArray[np.int64]) -> int:
    """Return how many of the most popular contents take part in the fit."""
    return min(max(int((counts >= _RELIABLE_COUNT).sum()), _FEWEST_RANKS), len(counts))


def fit_zipf(counts: NDArray[np.int64]) -> float:
    """Fit the Zipf exponent by maximum likelihood, to `counts` in descending order.

    At that exponent, the expected logarithm of a request's rank equals the observed mean.
    """
    head = counts[: fitted_ranks(counts)]
    logs = np.log(np.arange(1, len(head) + 1))

    def excess(exponent: float) -> float:
        expected = np.average(logs, weights=np.exp(-exponent * logs))
        return float(expected - np.average(logs, weights=head))

    if excess(0) <= 1e-12:
        return 0.0
    return (
        _LARGEST_EXPONENT
        if excess(_LARGEST_EXPONENT) > 0
        else float(brentq(excess, 0, _LARGEST_EXPONENT))
    )
