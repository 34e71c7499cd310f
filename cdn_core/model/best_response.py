"""The replicas that pay best for a content, at given prices of storage and streams."""

import math
from typing import Any

import numpy as np

from cdn_core.compiled.jit import compiled, outlined
from cdn_core.engine.state import layout

PRICE_SENSITIVITY = 10.0
"""A group's rent rises by this many percent for each percent that its storage is overbooked."""

GROUP_STATE = layout(
    servers=np.int64,
    storage=np.int64,
    streams=np.int64,
    capacity=np.int64,
    full=np.float64,  # The chance that a server has no free stream.
    spare=np.float64,  # The share of streams that are free, which is what draws requests.
    base_price=np.float64,  # For a byte, when the storage is just used up.
    price=np.float64,  # For a byte, now.
    stream_price=np.float64,  # For a busy stream.
    used=np.float64,
    offered=np.float64,
    exposed=np.float64,  # How much more load is lost when ln(full) rises by one.
)
BUCKET = layout(
    load=np.float64, bytes=np.float64, members=np.int64, largest=np.int64, unavailable=np.float64
)
ALLOCATION = layout(replicas=np.int64, offered=np.float64, exposed=np.float64)

_NONE = -1


@compiled
def choose_replicas(turn: Any, buckets: Any, allocations: Any, states: Any) -> None:
    """Each bundle starts with the group that would serve it best alone, and adds from any."""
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
    for g in range(len(states)):
        states[g].used += sign * allocations[g].replicas * bucket.bytes
        states[g].offered += sign * allocations[g].offered
        states[g].exposed += sign * allocations[g].exposed


@outlined
def _add_replicas(bucket: Any, allocations: Any, states: Any, first: int, mixes: bool) -> float:
    """Add replicas while they pay: from the group `first`, and then, if it `mixes`, from any.

    The chance that all holders are full follows `with_one_more`, with the load spread over their
    streams. Requests go to the holders in proportion to their spare shares.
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
                stream_price = (stream_costs + state.spare * state.stream_price) / (
                    draw + state.spare
                )
                gain = (
                    bucket.load * (1 - after) * (1 - stream_price)
                    - storage_costs
                    - state.price * bucket.bytes
                )
                if gain > profit:
                    best, chance, profit = g, after, gain
        if best != _NONE:
            state, unavailable = states[best], chance
            allocations[best].replicas += 1
            streams, storage_costs = (
                streams + state.streams,
                storage_costs + state.price * bucket.bytes,
            )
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
