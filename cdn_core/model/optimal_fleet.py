"""Finds a static placement on unequal servers that loses few bytes, by iterating on prices.

Each group of servers has two prices. The price of its storage rises until the replicas that are
wanted there fit. The price of its streams is the load that other contents lose when one more stream
is busy. In each sweep, every content takes the replicas that are most profitable at these prices
(see `best_response`), and the prices are updated. Popular contents end up where streams are
plentiful, and unpopular ones where storage is. The result is a local optimum of an approximate
model.
"""

from collections.abc import Sequence

import numpy as np

from cdn_core.engine.state import records
from cdn_core.model.best_response import (
    ALLOCATION,
    BUCKET,
    GROUP_STATE,
    PRICE_SENSITIVITY,
    choose_replicas,
)
from cdn_core.model.chain import Counts
from cdn_core.model.erlang import blocking
from cdn_core.model.rounding import usable_storage, while_they_fit
from cdn_core.scenario.cluster import Group
from cdn_core.workload.demand import Floats

_SWEEPS = 60
"""The passes over all contents. More let the prices settle further, and cost time in proportion."""
_UPDATES_PER_SWEEP = 8
"""How often the prices of streams are updated in one sweep. Rarer updates overshoot more."""
_FIRST_STEP = 0.08
"""The share of the way to its new value that a stream price moves, in the first sweep."""
_LAST_STEP = 0.01
"""That share in the last sweep. If it stayed large, contents would oscillate between groups."""
_BUCKETS = 1000
"""Similar contents are placed together, in buckets of at most about 1/`_BUCKETS` of the bytes.

More buckets give a finer placement, and cost time in proportion.
"""
_LIGHT_LOAD = 0.02
"""Below this load, in streams, a content does not keep its own holders busy. Such contents need not
be put into separate buckets by their load.
"""
_LEAST_BLOCKING = 1e-9
"""The lowest chance that a server is full, which keeps the prices from vanishing."""


def fewest_lost_bytes(loads: Floats, sizes: Counts, groups: Sequence[Group]) -> Counts:
    """Return the replicas of each content, in one row for each group.

    `loads` has the streams that each content would keep busy, and `sizes` the storage that it
    takes.
    """
    states = records(len(groups), GROUP_STATE)
    for state, group in zip(states, groups, strict=True):
        fitting = sizes[sizes <= group.storage]
        state["servers"], state["storage"], state["streams"] = group[1:]
        state["capacity"] = usable_storage(group, fitting) if len(fitting) else 0
    replicas, lost = np.zeros((len(groups), len(sizes)), np.int64), loads / sizes
    candidates, bucket_of = _bucketed(loads, sizes, states)
    if len(candidates):
        buckets = records(int(bucket_of.max()) + 1, BUCKET)
        buckets["load"] = np.bincount(bucket_of, loads[candidates])
        buckets["bytes"] = np.bincount(bucket_of, sizes[candidates])
        buckets["members"] = np.bincount(bucket_of)
        np.maximum.at(buckets["largest"], bucket_of, sizes[candidates])
        replicas[:, candidates] = _iterate_prices(buckets, states)[bucket_of].T
        lost[candidates] *= buckets["unavailable"][bucket_of]
    for row, state in zip(replicas, states, strict=True):
        before = row.copy()
        _fit(row, sizes, np.argsort(-lost, kind="stable"), state)
        lost *= max(state["full"], 0.01) ** np.clip(row - before, -8, 8)
    return replicas


def _bucketed(loads: Floats, sizes: Counts, states: np.ndarray) -> tuple[Counts, Counts]:
    """Return the contents that may be worth a replica, and the number of the bucket of each."""
    density, limits = loads / sizes, np.unique(states["storage"])
    order = np.argsort(-density, kind="stable")[: np.count_nonzero(density)]
    tiers, candidates, numbers, first = np.searchsorted(limits, sizes[order]), [], [], 0
    for tier, limit in enumerate(limits):
        room, members = states["capacity"][states["storage"] >= limit].sum(), order[tiers == tier]
        before = sizes[members].cumsum() - sizes[members]
        members, before = members[before < room], before[before < room]
        positions = before * (_BUCKETS / (before.max(initial=0) + 1)) - 10 * np.log(
            density[members]
        )
        heat = np.floor(2 * np.log2(np.maximum(loads[members] / _LIGHT_LOAD, 1)))
        kinds, which = np.unique(np.floor(positions) * 256 + heat, return_inverse=True)
        candidates.append(members)
        numbers.append(first + which)
        first += len(kinds)
    return np.concatenate(candidates), np.concatenate(numbers)


def _iterate_prices(buckets: np.ndarray, states: np.ndarray) -> Counts:
    """Run the sweeps, and return the replicas that each bucket then has in each group."""
    allocations = records(len(buckets) * len(states), ALLOCATION).reshape(len(buckets), -1)
    servers, streams = states["servers"], states["streams"]
    density = buckets["load"] / buckets["bytes"]
    states["base_price"] = density.min()
    states["full"] = blocking(streams, streams * buckets["load"].sum() / (servers @ streams))
    states["full"], states["spare"] = np.clip(states["full"], _LEAST_BLOCKING, 0.999), 0.5
    turns = np.array_split(np.random.default_rng(0).permutation(len(buckets)), _UPDATES_PER_SWEEP)
    for sweep, step in enumerate(np.geomspace(_FIRST_STEP, _LAST_STEP, _SWEEPS)):
        for turn in turns:
            choose_replicas(turn, buckets, allocations, states)
            if sweep:
                _price_streams(states, step)
        excess = np.minimum(states["used"] / np.maximum(states["capacity"], 1) - 1, 1)
        base_price = states["base_price"] * np.exp(PRICE_SENSITIVITY * excess / 2)
        states["base_price"] = np.maximum(base_price, density.min() * _LEAST_BLOCKING)
    return np.asarray(allocations["replicas"])


def _price_streams(states: np.ndarray, step: float) -> None:
    """Move each group's stream price towards Kelly's implied cost of a busy stream.

    Each server is treated as an Erlang loss system.
    """
    servers, streams = states["servers"], states["streams"]
    offered = np.maximum(states["offered"] / servers, 1e-9)
    full = np.clip(blocking(streams, offered), _LEAST_BLOCKING, 0.999)
    # These are the derivatives of ln(full) and of the carried load by the offered load.
    steepness = np.maximum(streams / offered - 1 + full, 1e-9)
    carrying = servers * np.maximum(1 - full - offered * full * steepness, 1e-6)
    harm = np.maximum(states["exposed"], 0) * steepness / carrying
    spare = np.maximum(1 - offered * (1 - full) / streams, 1e-3)
    for name, value in (("full", full), ("stream_price", harm / (1 + harm)), ("spare", spare)):
        states[name] += step * (value - states[name])


def _fit(row: Counts, sizes: Counts, neediest: Counts, state: np.void) -> None:
    """Adjust a group's replicas to its capacity, which the prices meet only roughly.

    Any excess is taken from the least needy contents, and any room left goes to the neediest.
    """
    servers, capacity = int(state["servers"]), int(state["capacity"])
    while (excess := int(row @ sizes) - capacity) > 0:
        holders = neediest[row[neediest] > 0][::-1]
        row[holders[: np.searchsorted(sizes[holders].cumsum(), excess) + 1]] -= 1
    wanting = neediest[sizes[neediest] <= state["storage"]]
    while len(wanting := wanting[row[wanting] < servers]):
        room = capacity - int(row @ sizes)
        each = room // int(sizes[wanting].sum())
        if each == 0:
            row[while_they_fit(wanting, sizes, room)] += 1
            return
        row[wanting] = np.minimum(row[wanting] + each, servers)
