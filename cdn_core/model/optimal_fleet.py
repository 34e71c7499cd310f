"""The static placement that loses the fewest bytes on unequal servers, found through prices.

A group's storage has a price, which rises until it suffices. So have its streams: the bytes that
others lose when one more is sent from there. Each content in turn takes the replicas that pay
best at these prices: hot contents go where streams abound, and cold ones where storage does.
"""

from collections.abc import Sequence

import numpy as np

from cdn_core.engine.state import records
from cdn_core.model.bidding import BID, BUNDLE, MARKET, STIFFNESS, bid_in_turn
from cdn_core.model.chain import Counts
from cdn_core.model.erlang import blocking
from cdn_core.model.rounding import usable_storage, while_they_fit
from cdn_core.scenario.cluster import Group
from cdn_core.workload.demand import Floats

_SWEEPS = 60
_TURNS = 8
"""The prices of streams are renewed this often in a sweep over the contents."""
_FIRST_STEP, _LAST_STEP = 0.08, 0.01
"""How far those prices move each time. If it stayed large, contents would flock to and fro."""
_BANDS = 1000
"""Similar contents bid as one bundle, which is at most about one such part of their bytes."""
_LIGHT = 0.02
"""A load, in streams, below which a content does not fill its own holders."""
_RAREST = 1e-9
"""No server is taken to be full less often."""


def fewest_lost_bytes(loads: Floats, sizes: Counts, groups: Sequence[Group]) -> Counts:
    """`loads` are the streams that each content would keep busy, and `sizes` its storage."""
    markets = records(len(groups), MARKET)
    for market, group in zip(markets, groups, strict=True):
        fitting = sizes[sizes <= group.storage]
        market["servers"], market["storage"], market["streams"] = group[1:]
        market["capacity"] = usable_storage(group, fitting) if len(fitting) else 0
    replicas, lost = np.zeros((len(groups), len(sizes)), np.int64), loads / sizes
    bidders, bundle_of = _bundled(loads, sizes, markets)
    if len(bidders):
        bundles = records(int(bundle_of.max()) + 1, BUNDLE)
        bundles["load"] = np.bincount(bundle_of, loads[bidders])
        bundles["bytes"] = np.bincount(bundle_of, sizes[bidders])
        bundles["members"] = np.bincount(bundle_of)
        np.maximum.at(bundles["largest"], bundle_of, sizes[bidders])
        replicas[:, bidders] = _settle(bundles, markets)[bundle_of].T
        lost[bidders] *= bundles["unavailable"][bundle_of]
    for row, market in zip(replicas, markets, strict=True):
        before = row.copy()
        _fit(row, sizes, np.argsort(-lost, kind="stable"), market)
        lost *= max(market["full"], 0.01) ** np.clip(row - before, -8, 8)
    return replicas


def _bundled(loads: Floats, sizes: Counts, markets: np.ndarray) -> tuple[Counts, Counts]:
    """The contents that may be worth a replica, and the number of each one's bundle."""
    density, limits = loads / sizes, np.unique(markets["storage"])
    order = np.argsort(-density, kind="stable")[: np.count_nonzero(density)]
    tiers, bidders, numbers, first = np.searchsorted(limits, sizes[order]), [], [], 0
    for tier, limit in enumerate(limits):
        room, members = markets["capacity"][markets["storage"] >= limit].sum(), order[tiers == tier]
        before = sizes[members].cumsum() - sizes[members]
        members, before = members[before < room], before[before < room]
        bands = before * (_BANDS / (before.max(initial=0) + 1)) - 10 * np.log(density[members])
        heat = np.floor(2 * np.log2(np.maximum(loads[members] / _LIGHT, 1)))
        kinds, which = np.unique(np.floor(bands) * 256 + heat, return_inverse=True)
        bidders.append(members)
        numbers.append(first + which)
        first += len(kinds)
    return np.concatenate(bidders), np.concatenate(numbers)


def _settle(bundles: np.ndarray, markets: np.ndarray) -> Counts:
    """Each bundle's replicas in each group, once the prices have settled."""
    bids = records(len(bundles) * len(markets), BID).reshape(len(bundles), -1)
    servers, streams = markets["servers"], markets["streams"]
    density = bundles["load"] / bundles["bytes"]
    markets["rent"] = density.min()
    markets["full"] = blocking(streams, streams * bundles["load"].sum() / (servers @ streams))
    markets["full"], markets["spare"] = np.clip(markets["full"], _RAREST, 0.999), 0.5
    turns = np.array_split(np.random.default_rng(0).permutation(len(bundles)), _TURNS)
    for sweep, step in enumerate(np.geomspace(_FIRST_STEP, _LAST_STEP, _SWEEPS)):
        for turn in turns:
            bid_in_turn(turn, bundles, bids, markets)
            if sweep:
                _price_streams(markets, step)
        excess = np.minimum(markets["used"] / np.maximum(markets["capacity"], 1) - 1, 1)
        rent = markets["rent"] * np.exp(STIFFNESS * excess / 2)
        markets["rent"] = np.maximum(rent, density.min() * _RAREST)
    return np.asarray(bids["replicas"])


def _price_streams(markets: np.ndarray, step: float) -> None:
    """Each server is an Erlang system. The toll is Kelly's implied cost of a busy stream."""
    servers, streams = markets["servers"], markets["streams"]
    offered = np.maximum(markets["offered"] / servers, 1e-9)
    full = np.clip(blocking(streams, offered), _RAREST, 0.999)
    # With the offered load: how fast ln(full) rises, and how fast the carried load does.
    steepness = np.maximum(streams / offered - 1 + full, 1e-9)
    carrying = servers * np.maximum(1 - full - offered * full * steepness, 1e-6)
    harm = np.maximum(markets["exposed"], 0) * steepness / carrying
    spare = np.maximum(1 - offered * (1 - full) / streams, 1e-3)
    for name, value in (("full", full), ("toll", harm / (1 + harm)), ("spare", spare)):
        markets[name] += step * (value - markets[name])


def _fit(row: Counts, sizes: Counts, neediest: Counts, market: np.void) -> None:
    """Prices fill a group only roughly. Take what is over, and give out what is left."""
    servers, capacity = int(market["servers"]), int(market["capacity"])
    while (excess := int(row @ sizes) - capacity) > 0:
        holders = neediest[row[neediest] > 0][::-1]
        row[holders[: np.searchsorted(sizes[holders].cumsum(), excess) + 1]] -= 1
    wanting = neediest[sizes[neediest] <= market["storage"]]
    while len(wanting := wanting[row[wanting] < servers]):
        room = capacity - int(row @ sizes)
        each = room // int(sizes[wanting].sum())
        if each == 0:
            row[while_they_fit(wanting, sizes, room)] += 1
            return
        row[wanting] = np.minimum(row[wanting] + each, servers)
