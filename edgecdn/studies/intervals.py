"""95% confidence intervals."""

import math
from collections.abc import Sequence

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


def share_interval(
    events: NDArray[np.int64], requests: NDArray[np.int64], burst: float
) -> Interval:
    """For Σ events / Σ requests, from independent runs or from long stretches of one.

    With no event there is no variance to go by. The upper end is then the rule of three, counted
    in bursts of `burst` events, because losses come when the whole pool is busy.
    """
    total = max(int(requests.sum()), 1)
    if not events.any():
        return 0.0, min(-math.log(1 - _LEVEL) * burst / total, 1.0)
    share = float(events.sum() / total)
    margin = half_width((events - share * requests) * (len(events) / total))
    return max(share - margin, 0.0), min(share + margin, max(2 * share, 1.0))


def likely_burst(load: float, servers: int) -> float:
    """The mean number of losses in a row in an Erlang system: 1/(1 − ρ), and at most about √m."""
    return 1 / max(1 - load, 1 / math.sqrt(servers))
