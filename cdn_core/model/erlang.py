"""The pool of servers as a whole, seen as an Erlang loss system."""

import math

import numpy as np

from cdn_core.model.chain import Counts
from cdn_core.workload.demand import Floats

_DEVIATIONS = 9


def erlang_b(servers: int, offered: float) -> float:
    """The share of requests that find all of `servers` busy."""
    log_ratios = np.log(np.arange(servers, 0, -1) / offered).cumsum()
    peak = max(log_ratios.max(), 0.0)
    return float(math.exp(-peak) / (math.exp(-peak) + np.exp(log_ratios - peak).sum()))


def busy_distribution(servers: int, offered: float) -> tuple[Counts, Floats]:
    """The likely busy counts and their probabilities: a Poisson law, cut off at `servers`."""
    mode = min(offered, servers)
    reach = _DEVIATIONS * (math.sqrt(mode) + 2)
    busy = np.arange(max(int(mode - reach), 0), min(int(mode + reach), servers) + 1)
    logs = np.concatenate([[0.0], np.log(offered / busy[1:]).cumsum()])
    weights = np.exp(logs - logs.max())
    likely = weights > math.exp(-(_DEVIATIONS**2) / 2)
    return busy[likely], weights[likely] / weights[likely].sum()
