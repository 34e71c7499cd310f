"""The replicas that pay best for a content, at given prices of storage and streams."""

import math
from typing import Any

import numpy as np

from cdn_core.compiled.jit import compiled, outlined
from cdn_core.engine.state import layout

STIFFNESS = 10.0
"""A group's rent rises by this many percent for each percent that its storage is overbooked."""

MARKET = layout(
    servers=np.int64,
    storage=np.int64,
    streams=np.int64,
    capacity=np.int64,
    full=np.float64,  # The chance that a server has no free stream.
    spare=np.float64,  # The share of streams that are free, which is what draws requests.
    rent=np.float64,  # For a byte, when the storage is just used up.
    price=np.float64,  # For a byte, now.
    toll=np.float64,  # For a busy stream.
    used=np.float64,
    offered=np.float64,
    exposed=np.float64,  # How much more load is lost when ln(full) rises by one.
)
BUNDLE = layout(
    load=np.float64, bytes=np.float64, members=np.int64, largest=np.int64, unavailable=np.float64
)
BID = layout(replicas=np.int64, offered=np.float64, exposed=np.float64)

_NONE = -1


@compiled
def bid_in_turn(turn: Any, bundles: Any, bids: Any, markets: Any) -> None:
    """Each bundle starts with the group that would serve it best alone, and adds from any."""
    for b in turn:
        for g in range(len(markets)):
            market = markets[g]
            excess = min(market.used / max(market.capacity, 1) - 1, 1.0)
            market.price = market.rent * math.exp(STIFFNESS * excess)
        _book(bundles[b], bids[b], markets, -1)
        first, most = 0, 0.0
        for g in range(len(markets)):
            profit = _buy(bundles[b], bids[b], markets, g, False)
            if profit > most:
                first, most = g, profit
        _buy(bundles[b], bids[b], markets, first, True)
        _book(bundles[b], bids[b], markets, 1)


@outlined
def _book(bundle: Any, bids: Any, markets: Any, sign: int) -> None:
    for g in range(len(markets)):
        markets[g].used += sign * bids[g].replicas * bundle.bytes
        markets[g].offered += sign * bids[g].offered
        markets[g].exposed += sign * bids[g].exposed


@outlined
def _buy(bundle: Any, bids: Any, markets: Any, first: int, mixes: bool) -> float:
    """Add replicas while they pay: from the group `first`, and then, if it `mixes`, from any.

    The chance that all holders are full follows `with_one_more`, with the load spread over their
    streams. Requests go to the holders in proportion to their spare shares.
    """
    for g in range(len(markets)):
        bids[g].replicas = 0
    load, low, high = bundle.load / bundle.members, first, first + 1
    unavailable, streams, draw, tolls, rents, profit = 1.0, 0, 0.0, 0.0, 0.0, 0.0
    while True:
        best, chance = _NONE, unavailable
        for g in range(low, high):
            market = markets[g]
            if bids[g].replicas < market.servers and bundle.largest <= market.storage:
                own = load / (streams + market.streams) * (1 - market.full)
                after = unavailable * (own + market.full) / (1 + own * unavailable)
                toll = (tolls + market.spare * market.toll) / (draw + market.spare)
                gain = bundle.load * (1 - after) * (1 - toll) - rents - market.price * bundle.bytes
                if gain > profit:
                    best, chance, profit = g, after, gain
        if best != _NONE:
            market, unavailable = markets[best], chance
            bids[best].replicas += 1
            streams, rents = streams + market.streams, rents + market.price * bundle.bytes
            draw, tolls = draw + market.spare, tolls + market.spare * market.toll
        elif mixes and high - low < len(markets):
            low, high = 0, len(markets)
        else:
            break
    bundle.unavailable = unavailable
    for g in range(len(markets)):
        bid, full = bids[g], markets[g].full
        share = bid.replicas * markets[g].spare / max(draw, 1e-300)
        bid.offered = bundle.load * (1 - unavailable) * share / (1 - full)
        by_others = full / (full + load / max(streams, 1) * (1 - full))
        bid.exposed = bundle.load * unavailable * bid.replicas * by_others
    return profit
