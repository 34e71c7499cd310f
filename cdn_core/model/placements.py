"""Computes static placements: how many replicas each content gets on each group of servers.

The engine then decides which servers of the group hold them. docs/model.md describes each
placement.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from cdn_core.model.chain import Counts
from cdn_core.model.erlang import blocking
from cdn_core.model.losses import System, mean_field
from cdn_core.model.optimal_fleet import fewest_lost_bytes
from cdn_core.model.optimal_slots import fewest_losses
from cdn_core.model.rounding import apportion, capped_shares, rounded, usable_storage
from cdn_core.scenario.cluster import Group
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand, Floats
from cdn_core.workload.seeds import generator
from cdn_core.workload.slicing import SliceDemand, slice_demand

CAP = 0.95
"""The largest share of the servers that may hold one content, as in the paper."""

_ROUNDS = 12
"""The most iterations in which a placement and its θ may come to agree."""


def pools(scenario: Scenario) -> dict[Group, list[int]]:
    """Return the groups of servers for which a placement has a row, with the classes of each.

    A placement ignores zones. So where the classes are in several zones, those of equal servers are
    pooled, and the rows do not grow with the zones. Otherwise each class is a group.
    """
    groups, is_pooled = scenario.groups, len(set(scenario.cluster.class_zones)) > 1
    alike: dict[object, list[int]] = {}
    for g, group in enumerate(groups):
        alike.setdefault((group.storage, group.streams) if is_pooled else g, []).append(g)
    return {
        groups[classes[0]]._replace(servers=sum(groups[g].servers for g in classes)): classes
        for classes in alike.values()
    }


def place(scenario: Scenario, demand: Demand, groups: Sequence[Group] | None = None) -> Counts:
    """Return each content's replicas, in one row for each of `groups`.

    The groups default to the scenario's `pools`. A live cluster passes the servers that have
    joined. Where the scenario cuts contents, there is a column for each slice.
    """
    demand = slice_demand(scenario, demand)
    groups = list(pools(scenario)) if groups is None else groups
    replicas = np.zeros((len(groups), demand.contents), np.int64)
    rows = [g for g, group in enumerate(groups) if group.servers]
    if scenario.policy.placement == "empty" or not rows:
        return replicas
    groups, sizes = [groups[g] for g in rows], demand.footprints(scenario)
    if scenario.policy.placement == "given":
        replicas[rows] = _given(scenario, demand, groups)
        return replicas
    rate = demand.request_rate(scenario, sum(group.servers * group.streams for group in groups))
    lengths = demand.lengths(scenario) if scenario.cluster.fleet else 1.0
    seen = demand.logged_counts(learn) if (learn := scenario.traffic.learn) else None
    if seen is None:
        replicas[rows] = _place(scenario, demand.shares * rate * lengths, sizes, groups)
        return replicas
    # Contents are numbered by their popularity in the whole log. Breaking ties by number would
    # tell the placement about the part of the log that it must not see.
    order = generator(scenario.seed, "ties").permutation(demand.contents)
    loads = seen * (rate / seen.sum()) * lengths
    replicas[np.ix_(np.array(rows), order)] = _place(scenario, loads[order], sizes[order], groups)
    return replicas


def _place(scenario: Scenario, loads: Floats, sizes: Counts, groups: Sequence[Group]) -> Counts:
    """Place contents that would keep `loads` streams busy, and that take `sizes` of storage."""
    placement, first = scenario.policy.placement, groups[0]
    is_papers = not scenario.cluster.fleet and len(groups) == first.streams == 1
    if is_papers and placement in ("asymptotic", "optimal"):
        return _by_the_mean_field(placement, System(loads, first.servers, first.storage))[None]
    if placement == "optimal":
        return fewest_lost_bytes(loads, sizes, groups)
    replicas, owed = np.zeros((len(groups), len(sizes)), np.int64), np.zeros(len(sizes))
    streams = sum(group.servers * group.streams for group in groups)
    for row, group in zip(replicas, groups, strict=True):
        fits = slice(None) if sizes.max() <= group.storage else sizes <= group.storage
        if not len(held := sizes[fits]):
            continue
        total = usable_storage(group, held)
        cap = group.servers if placement == "uniform" else _cap(group.servers, total, held)
        if placement == "asymptotic":
            full = float(blocking(group.streams, group.streams * loads.sum() / streams))
            rates = loads[fits] * (group.servers / streams)
            exact = _asymptotic(rates, held, full / max(1 - full, 1e-9), total, cap)
        else:
            weights = np.ones(len(held)) if placement == "uniform" else loads[fits] / held
            exact = capped_shares(weights, held, total, cap)
        # Each group makes up for what the earlier ones rounded down. Otherwise they would all
        # leave out the same contents.
        row[fits] = rounded(exact, total, held, owed[fits])
        owed[fits] += exact - row[fits]
    return replicas


def _cap(servers: int, total: int, sizes: Counts) -> int:
    """Return the most replicas for one content. It exceeds `CAP` if storage would stay empty."""
    return max(int(CAP * servers), -(-total // int(sizes.sum())))


def _given(scenario: Scenario, demand: Demand, groups: Sequence[Group]) -> Counts:
    """Scale the given replicas to the servers present, and split them by the groups' storage."""
    classes, sizes = scenario.traffic.classes or (), demand.footprints(scenario)
    given = np.repeat([g.replicas or 0 for g in classes], [g.contents for g in classes])
    if isinstance(demand, SliceDemand):
        given = given[demand.cut.content_of]
    servers, planned = sum(group.servers for group in groups), scenario.cluster.servers
    left = rounded(given * servers / planned, int(given.sum()) * servers // planned)
    replicas = np.zeros((len(groups), len(sizes)), np.int64)
    storage = sum(group.servers * group.storage for group in groups)
    # The largest servers go first, since they are the first to hold a content on every one.
    for g in sorted(range(len(groups)), key=lambda g: -groups[g].storage):
        _, count, each, _ = groups[g]
        servers -= count
        exact = np.maximum(left * (count * each / max(storage, 1)), left - servers)
        exact = np.minimum(exact, count) * (sizes <= each)
        replicas[g] = rounded(exact, round(exact.sum()))
        left, storage = left - replicas[g], storage - count * each
    return replicas


def _by_the_mean_field(placement: str, system: System) -> Counts:
    total, ones = system.servers * system.usable_slots, np.ones(len(system.rates), np.int64)
    if placement == "optimal":
        return _self_consistent(system, lambda theta: fewest_losses(system, theta, total))
    cap = _cap(system.servers, total, ones)
    return _self_consistent(
        system, lambda theta: rounded(_asymptotic(system.rates, ones, theta, total, cap), total)
    )


def _self_consistent(system: System, place_at: Callable[[float], Counts]) -> Counts:
    """Place at some θ, compute the θ that this placement leads to, and repeat until they agree."""
    total = system.servers * system.usable_slots
    theta = mean_field(system, apportion(system.rates, total, system.servers)).theta
    for _ in range(_ROUNDS):
        replicas = place_at(theta)
        previous, theta = theta, mean_field(system, replicas).theta
        if math.isclose(theta, previous, rel_tol=0.002):
            break
    return replicas


def _asymptotic(rates: Floats, sizes: Counts, theta: float, total: int, cap: int) -> Floats:
    """Apply the paper's formula D_c = D̄ + (λ_c − λ̄) ln D̄ / (θ ln(1 + 1/θ)).

    The result is clipped to between 0 and `cap`. Bisection finds the constant term for which the
    clipped replicas fill `total`.
    """
    theta, weights = max(theta, 1e-6), sizes.astype(np.float64)
    slope = max(math.log(total / weights.sum()), 1e-6) / (theta * math.log1p(1 / theta))
    low, high = -slope * rates.max(), float(cap)
    for _ in range(100):
        middle = (low + high) / 2
        excess = (np.clip(middle + slope * rates, 0, cap) * weights).sum() - total
        if excess <= 0:
            low = middle
        else:
            high = middle
        if -0.5 * weights.mean() < excess <= 0:
            break
    return np.asarray(np.clip(low + slope * rates, 0, cap))
