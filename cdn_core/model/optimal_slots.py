"""Finds the best static placement on the paper's equal servers, under the mean-field model.

Each slot in turn goes to the content whose loss rate it cuts most. This greedy rule is optimal
because a loss rate is convex in the number of replicas. For speed, most slots are given out in
sweeps, to every content that gains more than a falling threshold. Only the last ones go through a
heap.
"""

import math
from typing import Any

import numpy as np

from cdn_core.compiled.jit import compiled, inlined
from cdn_core.engine.heap import ENTRY, rise, settle
from cdn_core.engine.state import records
from cdn_core.model.chain import Counts
from cdn_core.model.losses import System
from cdn_core.model.recursion import with_one_more


def fewest_losses(system: System, theta: float, total: int) -> Counts:
    """Return each content's replicas when `total` slots are shared out at this θ."""
    rates, cap = system.rates, system.servers
    replicas, unavailable = np.zeros(len(rates), np.int64), np.ones(len(rates))
    threshold, fall = float(rates.max()), 16.0
    while fall > 1.05 and threshold > 1e-60:
        more, then = replicas.copy(), unavailable.copy()
        if _give_above(rates, theta, cap, threshold / fall, total - replicas.sum(), more, then):
            replicas, unavailable, threshold = more, then, threshold / fall
        else:
            fall = math.sqrt(fall)
    heap = records(len(rates), ENTRY)
    _give_singly(rates, theta, cap, total - replicas.sum(), replicas, unavailable, heap)
    return replicas


@inlined
def _change(rate: float, replicas: int, unavailable: float, theta: float, cap: int) -> float:
    """Return the change in a content's loss rate from one more replica. Lower is better.

    A change that rounds to zero is replaced by the number of replicas, so that the contents with
    the fewest then go first.
    """
    change = rate * (with_one_more(unavailable, rate, replicas, theta) - unavailable)
    return (change or float(replicas)) if replicas < cap else np.inf


@compiled
def _give_above(
    rates: Any,
    theta: float,
    cap: int,
    threshold: float,
    slots: int,
    replicas: Any,
    unavailable: Any,
) -> bool:
    """Add every replica that gains more than `threshold`. Return False if the slots run out."""
    for c in range(len(rates)):
        while -_change(rates[c], replicas[c], unavailable[c], theta, cap) > threshold:
            unavailable[c] = with_one_more(unavailable[c], rates[c], replicas[c], theta)
            replicas[c] += 1
            slots -= 1
            if slots < 0:
                return False
    return True


@compiled
def _give_singly(
    rates: Any, theta: float, cap: int, slots: int, replicas: Any, unavailable: Any, heap: Any
) -> None:
    for c in range(len(rates)):
        rise(heap, c, _change(rates[c], replicas[c], unavailable[c], theta, cap), c)
    for _ in range(slots):
        c = heap[0].number
        unavailable[c] = with_one_more(unavailable[c], rates[c], replicas[c], theta)
        replicas[c] += 1
        settle(heap, len(heap), 0, _change(rates[c], replicas[c], unavailable[c], theta, cap), c)
