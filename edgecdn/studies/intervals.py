"""Computes the 95% confidence intervals of a simulation's figures."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

Interval = tuple[float, float]

_LEVEL = 0.95


def half_width(samples: Sequence[float] | NDArray[np.float64]) -> float:
    """Return half the width of Student's t interval for the mean of independent samples."""
    count = len(samples)
    if count < 2:
        return math.inf
    return float(stdtrit(count - 1, (1 + _LEVEL) / 2) * np.std(samples, ddof=1) / math.sqrt(count))


def share_interval(events: NDArray[Any], requests: NDArray[Any], burst: float) -> Interval:
    """Return the interval for Σ events / Σ requests, from independent runs or long parts of one.

    Losses have a long upper tail, which a small sample tends to miss. The upper end is therefore
    Student's t on a log scale. It also allows for at least three unseen bursts of `burst` events
    each (the rule of three), because losses come together, when the whole pool is busy.
    """
    total = max(int(requests.sum()), 1)
    share, unseen = float(events.sum() / total), -math.log(1 - _LEVEL) * burst / total
    if not events.any():
        return 0.0, min(unseen, 1.0)
    margin = half_width((events - share * requests) * (len(events) / total))
    above = max(share * math.expm1(min(margin / share, 1)), margin, unseen)
    # The interval ends at 1 unless the share itself is higher. An origin load can be, because one
    # request can cost both a loss and a copy.
    return max(share - margin, 0.0), min(share + above, max(math.ceil(share), 1.0))


def has_trend(events: NDArray[Any], requests: NDArray[Any], interval: Interval) -> bool:
    """Tell whether the share in the second half of the runs clearly differs from the first half.

    `events` and `requests` have a row for each run, and a column for each step of time.
    """
    halves = [part.reshape(len(part), 2, -1).sum(axis=2) for part in (events, requests)]
    changes = np.diff(halves[0] / np.maximum(halves[1], 1))[:, 0]
    return bool(abs(changes.mean()) > max(1.5 * half_width(changes), interval[1] - interval[0]))


def likely_burst(load: float, streams: int) -> float:
    """Estimate the losses in one burst of an Erlang system: 1/(1 − ρ), and at most √streams."""
    return 1 / max(1 - load, 1 / math.sqrt(streams))
