"""Solves the mean-field Markov chain of Z, the number of idle holders of one content.

For a content with request rate λ and D replicas, the stationary distribution π satisfies π(z +
1)/π(z) = (D − z)/(λ + (z + 1)θ), where θ is the rate at which other contents take an idle holder.
π(0) is the chance that a request is lost.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdn_core.compiled.jit import compiled
from cdn_core.model.recursion import with_one_more
from cdn_core.workload.demand import Floats

Counts = NDArray[np.int64]

_NEGLIGIBLE = 1e-250


def unavailability(rates: Floats, replicas: Counts, thetas: Floats, weights: Floats) -> Floats:
    """Return π(0) for each content, averaged over `thetas` with these `weights`."""
    return _solved(rates, replicas, thetas, weights, rates)[0]


def summed_unavailability(
    rates: Floats, replicas: Counts, thetas: Floats, factors: Floats
) -> Floats:
    """Return Σ factor · π(0) over the contents, for each of `thetas`."""
    return _solved(rates, replicas, thetas, np.zeros(len(thetas)), factors)[1]


def _solved(
    rates: Floats, replicas: Counts, thetas: Floats, weights: Floats, factors: Floats
) -> tuple[Floats, Floats]:
    results = np.empty(len(rates)), np.zeros(len(thetas))
    _unavailability(rates, replicas, thetas, weights, factors, np.empty(len(thetas)), *results)
    return results


def load_code() -> None:
    """Compile or load this module's code now, so that a later caller does not have to wait."""
    unavailability(np.ones(1), np.ones(1, np.int64), np.ones(1), np.ones(1))


@compiled
def _unavailability(
    rates: Any,
    replicas: Any,
    thetas: Any,
    weights: Any,
    factors: Any,
    scratch: Any,
    result: Any,
    sums: Any,
) -> None:
    for c in range(len(rates)):
        rate = rates[c]
        for j in range(len(thetas)):
            scratch[j] = 1.0
        for count in range(replicas[c]):
            for j in range(len(thetas)):
                scratch[j] = with_one_more(scratch[j], rate, count, thetas[j])
        total = 0.0
        for j in range(len(thetas)):
            total += weights[j] * scratch[j]
            sums[j] += factors[c] * scratch[j]
        result[c] = min(total, 1.0)


def distribution(rate: float, replicas: int, theta: float) -> Floats:
    """Return π(0), …, π(D). The products are taken in logarithms, so that they cannot overflow."""
    z = np.arange(replicas)
    steps = np.log(replicas - z) - np.log(np.maximum(rate + (z + 1) * theta, _NEGLIGIBLE))
    logs = np.concatenate([[0.0], steps.cumsum()])
    weights: Floats = np.exp(logs - logs.max())
    return weights / float(weights.sum())
