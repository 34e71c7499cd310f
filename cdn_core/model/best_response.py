"""Chooses the most profitable replicas for contents, at given prices of storage and streams.

This is the inner step of `optimal_fleet`. A content's profit is the load that its replicas serve,
less the price of the streams and the storage that they use. Replicas are added greedily, one at a
time, for as long as the profit rises.
"""

import math
from typing import Any

import numpy as np

from cdn_core.compiled.jit import compiled, outlined
from cdn_core.engine.state import layout

PRICE_SENSITIVITY = 10.0
"""The percent by which a group's storage price rises for each percent that it is overbooked.

A higher value keeps closer to the capacity, but makes the prices swing more.
"""

GROUP_STATE = layout(
    servers=np.int64,
    storage=np.int64,
    streams=np.int64,
    capacity=np.int64,
    full=np.float64,  # The chance that a server has no free stream.
    spare=np.float64,  # The share of free streams. Requests go to holders in proportion to it.
    base_price=np.float64,  # The price of a byte when the storage is exactly full.
    price=np.float64,  # The price of a byte at the present use of the storage.
    stream_price=np.float64,  # The load that other contents lose for each busy stream.
    used=np.float64,  # The bytes that are allocated.
    offered=np.float64,  # The load that is offered to the group, in streams.
    exposed=np.float64,  # How much more load is lost when ln(full) rises by one.
)
"""One group of equal servers, with its prices and what has been allocated on it."""
BUCKET = layout(
    load=np.float64, bytes=np.float64, members=np.int64, largest=np.int64, unavailable=np.float64
)
"""Similar contents that all get the same replicas. `load` and `bytes` are their sums."""
ALLOCATION = layout(replicas=np.int64, offered=np.float64, exposed=np.float64)
"""The replicas of each content of one bucket in one group, and what they add to its state."""

_NONE = -1


@compiled
def choose_replicas(turn: Any, buckets: Any, allocations: Any, states: Any) -> None:
    """Let each bucket in `turn` give up its replicas, and choose anew at the present prices.

    A bucket starts with the group that would serve it best alone, and then adds replicas in any
    group.
    """
    for b in turn:
        for g in range(len(states)):
            state = states[g]
            excess = min(state.used / max(state.capacity, 1) - 1, 1.0)
            state.price = state.base_price * math.exp(PRICE_SENSITIVITY * excess)
        _count(buckets[b], allocations[b], states, -1)
        first, most = 0, 0.0
        for g in range(len(states)):
            profit = _add_replicas(buckets[b], allocations[b], states, g, False)
            if profit > most:
                first, most = g, profit
        _add_replicas(buckets[b], allocations[b], states, first, True)
        _count(buckets[b], allocations[b], states, 1)


@outlined
def _count(bucket: Any, allocations: Any, states: Any, sign: int) -> None:
    """Add a bucket's allocations to the totals of the groups, or subtract them if `sign` is -1."""
    for g in range(len(states)):
        states[g].used += sign * allocations[g].replicas * bucket.bytes
        states[g].offered += sign * allocations[g].offered
        states[g].exposed += sign * allocations[g].exposed


@outlined
def _add_replicas(bucket: Any, allocations: Any, states: Any, first: int, mixes: bool) -> float:
    """Add replicas for as long as they raise the profit, and return that profit.

    They come from the group `first`, and afterwards, if `mixes` is true, from any group. The chance
    that all holders are full follows the recursion of `with_one_more`, with the load spread over
    the holders' streams.
    """
    for g in range(len(states)):
        allocations[g].replicas = 0
    load, low, high = bucket.load / bucket.members, first, first + 1
    unavailable, streams, draw, stream_costs, storage_costs, profit = 1.0, 0, 0.0, 0.0, 0.0, 0.0
    while True:
        best, chance = _NONE, unavailable
        for g in range(low, high):
            state = states[g]
            if allocations[g].replicas < state.servers and bucket.largest <= state.storage:
                own = load / (streams + state.streams) * (1 - state.full)
                after = unavailable * (own + state.full) / (1 + own * unavailable)
                price = (stream_costs + state.spare * state.stream_price) / (draw + state.spare)
                income = bucket.load * (1 - after) * (1 - price)
                gain = income - storage_costs - state.price * bucket.bytes
                if gain > profit:
                    best, chance, profit = g, after, gain
        if best != _NONE:
            state, unavailable = states[best], chance
            allocations[best].replicas += 1
            streams += state.streams
            storage_costs += state.price * bucket.bytes
            draw, stream_costs = draw + state.spare, stream_costs + state.spare * state.stream_price
        elif mixes and high - low < len(states):
            low, high = 0, len(states)
        else:
            break
    bucket.unavailable = unavailable
    for g in range(len(states)):
        allocation, full = allocations[g], states[g].full
        share = allocation.replicas * states[g].spare / max(draw, 1e-300)
        allocation.offered = bucket.load * (1 - unavailable) * share / (1 - full)
        by_others = full / (full + load / max(streams, 1) * (1 - full))
        allocation.exposed = bucket.load * unavailable * allocation.replicas * by_others
    return profit
