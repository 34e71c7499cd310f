"""VirtualLosses losses: events at a rate proportional to the loss rate, but far more frequent.

Each is treated as a loss, with a copy from a peer. A server with several streams counts as busy
when it is full, and the requests in service are counted in holders' worth of streams.
"""

from typing import Any, NamedTuple

import numpy as np

from cdn_core.compiled.jit import compiled, inlined, outlined
from cdn_core.engine import Engine
from cdn_core.engine.accessors import chance
from cdn_core.engine.holders import available_of
from cdn_core.engine.memory import Memory, shared, single, table
from cdn_core.engine.moves import lose
from cdn_core.engine.slots import content_of, server_of
from cdn_core.engine.state import NOBODY, PEER, State
from cdn_core.policies.structures.victim_heap import VictimHeap, random_available
from cdn_core.scenario.policy import Policy

SCARCEST = 8
"""min z* is estimated as the mean over this many contents. Fewer are truer, and noisier."""
TESTS_PER_SURVEY = 64
SURVEY_SMOOTHING = 0.02
"""The weight of one survey in that estimate."""
FAR_FROM_A_LOSS = 16
"""Where holders have to be counted one by one, a content with this many available is not tested."""


class VirtualLossTerms(NamedTuple):
    theta: float
    z_star: float
    probability: float


class VirtualLosses(Memory):
    victims = shared(VictimHeap)
    scarcest = table(np.int64, SCARCEST)
    survey = single(tests=np.int64, least_surplus=np.float64)


def start(st: State, own: VirtualLosses, policy: Policy) -> None:
    own.scarcest[:] = NOBODY


def on_hit(st: State, own: VirtualLosses, r: int) -> None:
    """The test is of the state that the request found."""
    c = content_of(st, r)
    if _draw_virtual_loss(st, own, c, 1, 1 * (st.free[server_of(st, r)] == 0)):
        lose(st, c, PEER)


def on_served(st: State, own: VirtualLosses, r: int) -> None:
    if _draw_virtual_loss(st, own, content_of(st, r), 0, 0):
        lose(st, content_of(st, r), server_of(st, r))


def report(engine: Engine, c: int) -> VirtualLossTerms:
    """As they stand, under any policy."""
    surveys = (
        module.memory.survey
        for module in engine.modules
        if isinstance(module.memory, VirtualLosses)
    )
    least = max((float(survey.least_surplus) for survey in surveys), default=0.0)
    return VirtualLossTerms(*_terms(engine.state, c, least))


@compiled
def _terms(st: State, c: int, least_surplus: float) -> tuple[float, float, float]:
    theta = _theta(st, st.counters.full_servers)
    return theta, _z_star(_surplus(st, c), theta), _probability(st, c, least_surplus, 0.0, 0, 0)


@inlined
def _draw_virtual_loss(st: State, own: VirtualLosses, c: int, begun: int, filled: int) -> bool:
    own.survey.tests += 1
    if own.survey.tests % TESTS_PER_SURVEY == 1:
        _survey(st, own)
    is_lost = _probability(st, c, own.survey.least_surplus, chance(st), begun, filled) > 0
    st.counters.virtual_losses += is_lost
    return is_lost


@inlined
def _theta(st: State, busy: int) -> Any:
    """θ = B/(m − B) · (d − 1)/d for B busy servers, with at least one counted as idle."""
    return (
        busy
        * (st.counters.slots - st.counters.servers)
        / max(max(st.counters.servers - busy, 1) * st.counters.slots, 1)
    )


@inlined
def _in_service(st: State, c: int, begun: int) -> float:
    """λ_c, as estimated by the requests for `c` now being served."""
    content = st.contents[c]
    requests, holders = float(content.in_service - begun), content.replicas + content.incoming
    return requests if content.streams == holders else requests * holders / content.streams


@inlined
def _surplus(st: State, c: int) -> Any:
    return st.contents[c].replicas - _in_service(st, c, 0)


@inlined
def _z_star(surplus: float, theta: float) -> float:
    """z* = (D_c − λ_c)/θ, which is derived for θ ≥ 1. Below that, Z_c ≤ D_c − λ_c is the bound."""
    return surplus / max(theta, 1.0)


@inlined
def _probability(st: State, c: int, least: float, cutoff: float, begun: int, filled: int) -> float:
    """p_c(Z_c) = min z* / z*_c · 1[Z_c ≤ z*_c] · Π_{i=1..Z_c} (λ_c + iθ)/(D_c − i + 1).

    That is before `begun` services of `c` began and `filled` of its holders. The denominators are
    taken in reverse, which puts every factor in [0, 1], so the product can stop, and return 0, once
    it is at most `cutoff`. At Z_c = 0 the loss is a real one.
    """
    replicas, available = st.contents[c].replicas, available_of(st, c, FAR_FROM_A_LOSS)
    if st.counters.large_servers > 0 and available == FAR_FROM_A_LOSS:
        return 0.0
    available += filled
    rate, theta = _in_service(st, c, begun), _theta(st, st.counters.full_servers - filled)
    surplus = replicas - rate
    if available == 0 or available > _z_star(surplus, theta):
        return 0.0
    product: float = min(least / surplus, 1.0) if least > 0 else 1.0
    for i in range(1, available + 1):
        product *= (rate + i * theta) / (replicas - available + i)
        if product <= cutoff:
            return 0.0
    return product


@outlined
def _survey(st: State, own: VirtualLosses) -> None:
    """Update the estimate of min z*, as a surplus D_c − λ_c, because θ cancels in min z* / z*_c.

    One random content competes for a place among the scarcest, and their mean is smoothed.
    Contents without a surplus are left out: one of them would switch virtual losses off for all.
    """
    candidate = random_available(st, own.victims)
    total, count, roomiest, largest = 0.0, 0, 0, 0.0
    for i in range(SCARCEST):
        c = own.scarcest[i]
        if c == candidate:
            candidate = NOBODY
        surplus = _surplus(st, c) if c != NOBODY else 0.0
        if surplus > 0:
            total, count = total + surplus, count + 1
        else:
            surplus = float(len(st.servers) + 1)
        if surplus > largest:
            roomiest, largest = i, surplus
    if candidate != NOBODY and _surplus(st, candidate) < largest:
        own.scarcest[roomiest] = candidate
    if count > 0:
        weight = SURVEY_SMOOTHING if own.survey.least_surplus > 0 else 1.0
        own.survey.least_surplus += weight * (total / count - own.survey.least_surplus)
