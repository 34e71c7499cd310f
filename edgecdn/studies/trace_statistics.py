"""What a log says about its traffic."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from cdn_core.traces.trace import Trace

_RELIABLE_COUNT = 5
_FEWEST_RANKS = 10
_LARGEST_EXPONENT = 10.0


def describe(trace: Trace) -> dict[str, Any]:
    counts, window = trace.counts(), max(trace.resolution, 1.0)
    _, per_window = np.unique((trace.times / window).astype(np.int64), return_counts=True)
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
        "skipped": sum(trace.skipped.values()),
        "skipped_by_reason": trace.skipped,
        "other_lines": trace.other_lines,
        "columns": trace.columns,
        "notes": list(trace.notes),
    }


def fitted_ranks(counts: NDArray[np.int64]) -> int:
    """Lower counts are mostly luck, and ranking by them would flatten the tail."""
    return min(max(int((counts >= _RELIABLE_COUNT).sum()), _FEWEST_RANKS), len(counts))


def fit_zipf(counts: NDArray[np.int64]) -> float:
    """By maximum likelihood: the exponent at which the mean log rank is the one seen."""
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
