"""The paper's virtual losses, which let replicas move long before real losses would move them.

A request that finds few available holders is a near miss. It is declared a virtual loss with a
probability that makes each content's virtual losses proportional to its real ones, but far more
frequent. A virtual loss is then treated like a real one, with a copy from a peer.

In the paper's notation, content c has D replicas, of which Z are available, and λ requests in
service. θ measures how busy the servers are, and z* is the value of Z up to which a request is
tested. A server with several streams counts as busy when it is full, and the requests in service
are counted in holders' worth of streams.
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
"""The least z* is estimated as the mean over this many contents. Fewer come closer to the true
minimum, and are noisier.
"""
TESTS_PER_SURVEY = 64
"""That estimate is updated once in this many tests. Fewer follow a change sooner, and cost more."""
SURVEY_SMOOTHING = 0.02
"""The weight of one survey in the estimate. More follows a change sooner, and is noisier."""
FAR_FROM_A_LOSS = 16
"""Where holders must be counted one by one, a content with this many available is not tested. A
higher limit misses fewer virtual losses, and makes a test dearer.
"""


class VirtualLossTerms(NamedTuple):
    """The paper's θ, a content's z*, and the chance that its next request is a virtual loss."""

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
    """Test for a virtual loss, on the state that the request found before it took its stream."""
    c, s = content_of(st, r), server_of(st, r)
    begun = 1 * (s != st.request.lead)
    if _draw_virtual_loss(st, own, c, begun, begun * (st.free[s] == 0)):
        lose(st, c, PEER)


def on_served(st: State, own: VirtualLosses, r: int) -> None:
    """Test for a virtual loss at the end of a service. The server that is now free sends the
    copy.
    """
    if _draw_virtual_loss(st, own, content_of(st, r), 0, 0):
        lose(st, content_of(st, r), server_of(st, r))


def report(engine: Engine, c: int) -> VirtualLossTerms:
    """Return the present terms for content `c`. This works under any policy, and changes
    nothing.
    """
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
    """Draw whether `c` has a virtual loss now, and count the loss if it has."""
    own.survey.tests += 1
    if own.survey.tests % TESTS_PER_SURVEY == 1:
        _survey(st, own)
    is_lost = _probability(st, c, own.survey.least_surplus, chance(st), begun, filled) > 0
    st.counters.virtual_losses += is_lost
    return is_lost


@inlined
def _theta(st: State, busy: int) -> Any:
    """Return θ = B/(m − B) · (d − 1)/d, for B busy servers out of m that have d slots each.

    At least one server is counted as idle.
    """
    return (
        busy
        * (st.counters.slots - st.counters.servers)
        / max(max(st.counters.servers - busy, 1) * st.counters.slots, 1)
    )


@inlined
def _in_service(st: State, c: int, begun: int) -> float:
    """Estimate λ by the requests for `c` now in service, less the `begun` that have just
    started.
    """
    content = st.contents[c]
    requests, holders = float(content.in_service - begun), content.replicas + content.incoming
    return requests if content.streams == holders else requests * holders / content.streams


@inlined
def _surplus(st: State, c: int) -> Any:
    return st.contents[c].replicas - _in_service(st, c, 0)


@inlined
def _z_star(surplus: float, theta: float) -> float:
    """Return z* = (D − λ)/θ. That is derived for θ ≥ 1, and below it the bound is Z ≤ D − λ."""
    return surplus / max(theta, 1.0)


@inlined
def _probability(st: State, c: int, least: float, cutoff: float, begun: int, filled: int) -> float:
    """Return p(Z) = min z* / z* · 1[Z ≤ z*] · Π_{i=1..Z} (λ + iθ)/(D − i + 1).

    It is computed for the state before `begun` services of `c` began and `filled` of its holders
    became full. The denominators are taken in reverse, which puts every factor in [0, 1]. So the
    product can stop, and return 0, once it is at most `cutoff`. At Z = 0 the loss is a real one,
    and the result is 0.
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
    """Update the estimate of min z*. It is kept as a surplus D − λ, because θ cancels in min z* /
    z*.

    One random content competes for a place among the scarcest, and their mean is smoothed. Contents
    without a surplus are left out, because one of them would switch virtual losses off for all.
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
