"""Treats all the servers together as an Erlang loss system, to find how many are busy."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaincc, gammaln

from cdn_core.model.chain import Counts
from cdn_core.workload.demand import Floats

_DEVIATIONS = 9
"""The busy counts that are evaluated reach this many standard deviations from the usual count."""
_EVEN_NODES = 80
"""The number of evenly spaced busy counts to evaluate. More cost time in proportion."""
_TOP_NODES = 24
"""The number of further counts near a full pool, where most losses happen. Together with the even
ones they leave an error of about 1%.
"""


def erlang_b(servers: int, offered: float) -> float:
    """Return the share of the requests that find all of `servers` busy, at this offered load."""
    log_ratios = np.log(np.arange(servers, 0, -1) / offered).cumsum()
    peak = max(log_ratios.max(), 0.0)
    return float(math.exp(-peak) / (math.exp(-peak) + np.exp(log_ratios - peak).sum()))


def blocking(streams: ArrayLike, offered: ArrayLike) -> Floats:
    """Return Erlang B for many systems at once, each in constant time.

    In a deep overload the result is the approximation 1 − streams/offered.
    """
    k, a = np.asarray(streams, np.float64), np.maximum(offered, 1e-300)
    at_most = gammaincc(k + 1, a)
    exact = np.exp(k * np.log(a) - a - gammaln(k + 1)) / np.maximum(at_most, 1e-250)
    return np.where(at_most > 1e-250, exact, 1 - k / np.maximum(a, k))


def busy_nodes(servers: int, usual: float) -> Counts:
    """Choose the busy counts at which to evaluate the model, which are called nodes.

    They cover the likely counts evenly, and lie closer together where the pool is nearly full.
    """
    reach = _DEVIATIONS * (math.sqrt(usual) + 2)
    least = max(usual - reach, 0)
    likely = np.linspace(least, min(usual + reach, servers), _EVEN_NODES)
    top = servers + 1 - np.geomspace(1, servers + 1 - least, _TOP_NODES)
    return np.unique(np.concatenate([likely, top, [servers - 1]]).round().astype(np.int64))


def busy_law(nodes: Counts, offered: float, lost: Floats) -> Floats:
    """Return the probability of each node, given the share of requests that is `lost` at each.

    The busy count B is a birth–death chain, with P(B + 1)/P(B) = offered · (1 − lost(B))/(B + 1).
    The probability of a count between two nodes is split between them, so that the mean is
    preserved.
    """
    busy = np.arange(nodes[0], nodes[-1] + 1)
    served = -np.expm1(np.interp(busy[:-1], nodes, np.log(np.clip(lost, 1e-300, 1))))
    logs = np.concatenate([[0.0], np.log(np.maximum(offered * served, 1e-300) / busy[1:]).cumsum()])
    chances = np.exp(logs - logs.max())
    beyond, below = np.modf(np.interp(busy, nodes, np.arange(len(nodes))))
    lower = below.astype(np.int64)
    weights = np.bincount(lower, chances * (1 - beyond), len(nodes) + 1)
    weights += np.bincount(lower + 1, chances * beyond, len(nodes) + 1)
    return np.asarray(weights[:-1] / weights.sum(), np.float64)


def idle_among(servers: int, busy: Counts, holders: Counts | int, idle: Counts | int) -> Floats:
    """Return the hypergeometric chance that exactly `idle` of `holders` random servers are idle."""

    def log_choices(count: Counts | int, taken: Counts | int) -> Floats:
        return np.asarray(gammaln(count + 1) - gammaln(taken + 1) - gammaln(count - taken + 1))

    ways = log_choices(servers - busy, idle) + log_choices(busy, holders - idle)
    return np.exp(ways - log_choices(servers, holders))
