"""Draws a log's popularities beside the fitted Zipf law, and its request rate over time."""

from pathlib import Path

import numpy as np

from cdn_core.traces.trace import Trace
from edgecdn.figures.style import COLOURS, panels
from edgecdn.studies.trace_statistics import fit_zipf, fitted_ranks

_UNITS = (("days", 86_400), ("hours", 3600), ("minutes", 60), ("seconds", 1))


def draw_popularity(trace: Trace, path: Path) -> None:
    counts = trace.counts()
    ranks = np.unique(np.geomspace(1, len(counts), 600).round().astype(np.int64))
    zipf, fitted = fit_zipf(counts), fitted_ranks(counts)
    scale = counts[:fitted].sum() / (np.arange(1.0, fitted + 1) ** -zipf).sum()
    span = max(float(trace.times[-1]), 1.0)
    unit, seconds = next((pair for pair in _UNITS if span > 3 * pair[1]), _UNITS[-1])
    asked, edges = np.histogram(trace.times, min(max(trace.requests // 20, 5), 120), (0, span))
    with panels(path, 2) as (left, right):
        left.loglog(ranks, counts[ranks - 1], "o", markersize=3, label="the log")
        ends = np.array([1.0, fitted])
        left.loglog(ends, scale * ends**-zipf, color=COLOURS[3], label=f"Zipf {zipf:.2f}")
        left.set(xlabel="content, by popularity", ylabel="requests", title="Popularity")
        left.legend()
        right.stairs(asked / np.diff(edges), edges / seconds, fill=True)
        right.set(xlabel=f"{unit} from the start", ylabel="requests a second", title="Rate")
