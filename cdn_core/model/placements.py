"""Static placements: how many replicas each content gets."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cdn_core.compiled.jit import compiled, inlined
from cdn_core.engine.heap import ENTRY, rise, settle
from cdn_core.engine.state import records
from cdn_core.model.chain import Counts
from cdn_core.model.losses import System, mean_field
from cdn_core.model.recursion import with_one_more
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand, Floats
from cdn_core.workload.seeds import generator

CAP = 0.95
"""The paper keeps every content off at least 5% of the servers."""

_ROUNDS = 12


def place(scenario: Scenario, demand: Demand) -> Counts:
    """Each content's replicas, in a row for each group of servers."""
    if scenario.cluster.fleet:
        assert scenario.policy.placement == "empty"
        return np.zeros((len(scenario.groups), demand.contents), np.int64)
    return place_in_slots(scenario, demand, scenario.cluster.servers)[None]


def place_in_slots(scenario: Scenario, demand: Demand, servers: int) -> Counts:
    """The scenario's placement on `servers` servers, which need not be the number it names."""
    rate, learn = demand.request_rate(scenario, servers), scenario.traffic.learn
    if demand.trace is None or learn is None:
        return _place(scenario, System(demand.shares * rate, servers, scenario.cluster.slots))
    # Contents are numbered by the whole log, so ties must not be broken by number.
    order = generator(scenario.seed, "ties").permutation(demand.contents)
    seen, replicas = demand.trace.counts(learn)[order], np.empty(demand.contents, np.int64)
    replicas[order] = _place(
        scenario, System(seen * (rate / seen.sum()), servers, scenario.cluster.slots)
    )
    return replicas


def _place(scenario: Scenario, system: System) -> Counts:
    contents, servers = len(system.rates), system.servers
    total = servers * system.usable_slots
    cap = max(int(CAP * servers), -(-total // contents))
    match scenario.policy.placement:
        case "empty":
            return np.zeros(contents, np.int64)
        case "given":
            return _given(scenario, servers)
        case "uniform":
            return apportion(np.ones(contents), total, servers)
        case "asymptotic":
            return _self_consistent(system, lambda theta: _asymptotic(system, theta, total, cap))
        case "optimal":
            return _self_consistent(system, lambda theta: _optimal(system, theta, total))
    return apportion(system.rates, total, cap)


def apportion(weights: Floats, total: int, cap: int) -> Counts:
    """Whole numbers up to `cap` that add up to `total`, otherwise in proportion to `weights`."""
    weights = np.maximum(weights / (weights.max() or 1.0), 1e-200)
    ordered = np.sort(weights)[::-1]
    # If the k heaviest are capped, the others share what is left at scales[k].
    scales = (total - cap * np.arange(len(weights))) / ordered[::-1].cumsum()[::-1]
    fits = np.flatnonzero(scales * ordered <= cap)
    if not len(fits):
        return np.full(len(weights), cap, np.int64)
    return rounded(np.minimum(weights * scales[fits[0]], cap), total)


def rounded(exact: Floats, total: int) -> Counts:
    """Round down, then give what is left to the largest remainders."""
    counts = np.floor(exact).astype(np.int64)
    counts[np.argsort(counts - exact, kind="stable")[: total - counts.sum()]] += 1
    return counts


def _given(scenario: Scenario, servers: int) -> Counts:
    classes = scenario.traffic.classes or ()
    given = np.repeat([g.replicas or 0 for g in classes], [g.contents for g in classes])
    planned = scenario.cluster.servers
    return rounded(given * servers / planned, int(given.sum()) * servers // planned)


def _self_consistent(system: System, place_at: Callable[[float], Counts]) -> Counts:
    """Place at some θ, take the θ that this placement leads to, and repeat until it stays."""
    total = system.servers * system.usable_slots
    theta = mean_field(system, apportion(system.rates, total, system.servers)).theta
    for _ in range(_ROUNDS):
        replicas = place_at(theta)
        previous, theta = theta, mean_field(system, replicas).theta
        if math.isclose(theta, previous, rel_tol=0.002):
            break
    return replicas


def _asymptotic(system: System, theta: float, total: int, cap: int) -> Counts:
    """D_c = D̄ + (λ_c − λ̄) ln D̄ / (θ ln(1 + 1/θ)). What clipping frees is shared out evenly."""
    rates, theta = system.rates, max(theta, 1e-6)
    slope = max(math.log(total / len(rates)), 1e-6) / (theta * math.log1p(1 / theta))
    low, high = -slope * rates.max(), float(cap)
    for _ in range(100):
        middle = (low + high) / 2
        excess = np.clip(middle + slope * rates, 0, cap).sum() - total
        if excess <= 0:
            low = middle
        else:
            high = middle
        if -0.5 < excess <= 0:
            break
    return rounded(np.clip(low + slope * rates, 0, cap), total)


def _optimal(system: System, theta: float, total: int) -> Counts:
    """Each slot goes to the content whose loss rate it cuts most, which is optimal by convexity.

    Most slots are given in sweeps, to all that gain more than a falling bar, and the rest singly.
    """
    rates, cap = system.rates, system.servers
    replicas, unavailable = np.zeros(len(rates), np.int64), np.ones(len(rates))
    bar, fall = float(rates.max()), 16.0
    while fall > 1.05 and bar > 1e-60:
        more, then = replicas.copy(), unavailable.copy()
        if _give_above(rates, theta, cap, bar / fall, total - replicas.sum(), more, then):
            replicas, unavailable, bar = more, then, bar / fall
        else:
            fall = math.sqrt(fall)
    heap = records(len(rates), ENTRY)
    _give_singly(rates, theta, cap, total - replicas.sum(), replicas, unavailable, heap)
    return replicas


@inlined
def _change(rate: float, replicas: int, unavailable: float, theta: float, cap: int) -> float:
    """In the loss rate, with one more replica. Once it is too small to tell, fewest go first."""
    change = rate * (with_one_more(unavailable, rate, replicas, theta) - unavailable)
    return (change or float(replicas)) if replicas < cap else np.inf


@compiled
def _give_above(
    rates: Any, theta: float, cap: int, bar: float, slots: int, replicas: Any, unavailable: Any
) -> bool:
    """False if there are not enough slots."""
    for c in range(len(rates)):
        while -_change(rates[c], replicas[c], unavailable[c], theta, cap) > bar:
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
        c = heap[0].item
        unavailable[c] = with_one_more(unavailable[c], rates[c], replicas[c], theta)
        replicas[c] += 1
        settle(heap, len(heap), 0, _change(rates[c], replicas[c], unavailable[c], theta, cap), c)
