"""95% confidence intervals."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

Interval = tuple[float, float]

_LEVEL = 0.95


def half_width(samples: Sequence[float] | NDArray[np.float64]) -> float:
    """Student's t, for the mean of independent samples."""
    count = len(samples)
    if count < 2:
        return math.inf
    return float(stdtrit(count - 1, (1 + _LEVEL) / 2) * np.std(samples, ddof=1) / math.sqrt(count))


def share_interval(events: NDArray[Any], requests: NDArray[Any], burst: float) -> Interval:
    """For Σ events / Σ requests, from independent runs or from long stretches of one.

    Losses have a long upper tail, which a sample tends to miss, so the upper end is Student's on a
    log scale. It is also at least the rule of three above the share, counted in bursts of `burst`
    events, because losses come when the whole pool is busy.
    """
    total = max(int(requests.sum()), 1)
    share, unseen = float(events.sum() / total), -math.log(1 - _LEVEL) * burst / total
    if not events.any():
        return 0.0, min(unseen, 1.0)
    margin = half_width((events - share * requests) * (len(events) / total))
    above = max(share * math.expm1(min(margin / share, 1)), margin, unseen)
    # Only an origin load passes 1, where a request costs both a loss and a copy.
    return max(share - margin, 0.0), min(share + above, max(math.ceil(share), 1.0))


def has_trend(events: NDArray[Any], requests: NDArray[Any], interval: Interval) -> bool:
    """Whether the second half of the runs, which are the rows, clearly differs from the first."""
    halves = [part.reshape(len(part), 2, -1).sum(axis=2) for part in (events, requests)]
    changes = np.diff(halves[0] / np.maximum(halves[1], 1))[:, 0]
    return bool(abs(changes.mean()) > max(1.5 * half_width(changes), interval[1] - interval[0]))


def likely_burst(load: float, streams: int) -> float:
    """The mean number of losses in a row in an Erlang system: 1/(1 − ρ), and at most about √m."""
    return 1 / max(1 - load, 1 / math.sqrt(streams))
