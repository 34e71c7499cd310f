"""Admission and eviction by value: make a copy when it should save more than it costs.

A replica saves requests for as long as its content's forecast holds. It costs what its victims
would have saved, and the copy. Passing a miss through costs only the stream that it takes, a copy
from the data center costs one request, and one from a peer costs a stream and the budget's price.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.facts import size_of
from cdn_core.engine.holders import available_holders, is_available
from cdn_core.engine.memory import Memory, per_content, shared, single
from cdn_core.engine.moves import may_move
from cdn_core.engine.slots import content_of, server_of
from cdn_core.engine.state import NOBODY, ORIGIN, THROUGH, State
from cdn_core.engine.watches import watch
from cdn_core.policies.bargain import Bargain, next_victim, search, strike
from cdn_core.policies.budget import Budget, can_pay, pay
from cdn_core.policies.demand import band_of
from cdn_core.policies.outlook import FEW_REPLICAS, Outlook, outlook_of
from cdn_core.policies.risk import risk_of, safest
from cdn_core.policies.scarcity import CANDIDATES

EDGE, EDGE_PER_FULL = 1.07, 0.5
"""A miss is kept only if it is this much better than its victims, and by the second more when all
servers are full. Less swaps near-equals back and forth, which takes streams from viewers."""
EDGE_OF_A_COPY, DOUBT = 1.25, 0.5
"""The same for a copy, which costs more. It is also judged by this much of a request less."""
SHORTEST_LIFE = 8.0
"""The fewest rounds that a forecast is trusted for."""
MANY_REPLICAS, LIFE_AMONG_MANY = 8, 32.0
"""Where rescues shift replicas about, one more of many lasts only about so many rounds."""
BAR_SHARE, BAR_RISE, BAR_SMOOTHING, BAR_DECAY = 0.85, 0.5, 0.1, 0.9999
"""A bar spares most searches. One that succeeds draws it to a share of its victims' cost, one that
fails raises it by another, and each one spared lowers it. Higher is faster, and misses more."""
FAR_BELOW = 0.25
"""A hit prompts no new appraisal of a content whose last one was under this share of the bar."""
RETRY_AFTER = 1.0
"""Rounds before a hit prompts another search, after one for the same content has failed."""
WAITING_LOSSES = 2.0
"""The data center sends a copy if waiting for a peer would lose more requests than this."""


class Value(Memory):
    outlook = shared(Outlook)
    bargain = shared(Bargain)
    budget = shared(Budget)
    contents = per_content(retry_at=np.float64, awaits_peer=np.bool_)
    tally = single(bar=np.float64, admitted=np.int64)


def admit(st: State, own: Value, c: int) -> bool:
    """Says yes only to passing the miss through. It begins other copies itself."""
    own.tally.admitted = NOBODY
    if st.tally.copy_source == THROUGH:
        st.tally.needs_stream, unasked = True, 1 - st.tally.asked / size_of(st, c)
        if st.tally.asked > 0 and _pays(st, own, c, unasked, True):
            own.tally.admitted = c
        st.tally.needs_stream = False
    elif _losses_while_waiting(st, own, c) > WAITING_LOSSES:
        if _pays(st, own, c, 1.0, False):
            strike(st, own.bargain, c, ORIGIN)
        return False
    if own.tally.admitted == NOBODY:
        _await_peer(st, own, c)
    return bool(own.tally.admitted == c)


def target(st: State, own: Value, c: int) -> Any:
    if own.tally.admitted != c:  # Another part has admitted it.
        rate, life = _prospects(st, own, c, True)
        search(st, own.bargain, c, rate, life)
    own.tally.admitted, own.outlook.contents[c].stale_at = NOBODY, 0
    return own.bargain.best.server


def victim(st: State, own: Value, s: int) -> Any:
    return next_victim(st, own.bargain, s)


def on_hit(st: State, own: Value, r: int) -> None:
    c = content_of(st, r)
    last, demand = own.outlook.contents[c], own.outlook.demand
    most = (last.rate + band_of(demand, c).one_request * st.tally.streams) * last.unavailable
    is_hopeless = st.contents[c].replicas <= FEW_REPLICAS and 0 < most < FAR_BELOW * own.tally.bar
    if not is_hopeless and own.contents[c].retry_at <= demand.tally.clock:
        _copy_from_a_peer(st, own, c)


def on_available(st: State, own: Value, c: int) -> None:
    if own.contents[c].awaits_peer:
        own.contents[c].awaits_peer = False
        _copy_from_a_peer(st, own, c)


@inlined
def upload_time(st: State, outlook: Outlook, c: int) -> Any:
    """In services of `c`."""
    if st.tally.is_sized:
        return max(st.tally.copy_time * outlook.demand.tally.mean_asked / size_of(st, c), 1.0)
    return st.tally.copy_time


@inlined
def _copy_from_a_peer(st: State, own: Value, c: int) -> None:
    if can_pay(st, own.budget, c) and _may_pay(st, own, c, own.budget.tally.price, False):
        _try_a_peer(st, own, c)


@outlined
def _try_a_peer(st: State, own: Value, c: int) -> None:
    r = safest(st, own.outlook, available_holders(st, c, CANDIDATES))
    if r == NOBODY:
        _await_peer(st, own, c)
        return
    source, best = server_of(st, r), own.bargain.best
    risk = upload_time(st, own.outlook, c) * risk_of(st, own.outlook, source)
    if _pays(st, own, c, own.budget.tally.price + risk, False):
        strike(st, own.bargain, c, source)
        pay(st, own.budget, c)
        if best.gain > 2 * best.forgone + max(2 * (own.budget.tally.price + risk), 1.0):
            _await_peer(st, own, c)  # It is still far short.


@inlined
def _await_peer(st: State, own: Value, c: int) -> None:
    if st.contents[c].replicas > 0 and not is_available(st, c):
        own.contents[c].awaits_peer = True
        watch(st, c)


@inlined
def _losses_while_waiting(st: State, own: Value, c: int) -> Any:
    """Until one of the full holders of `c` could have uploaded it."""
    if st.contents[c].replicas + st.contents[c].incoming == 0:
        return np.inf
    return outlook_of(st, own.outlook, c).stake * (1 + upload_time(st, own.outlook, c))


@inlined
def _prospects(st: State, own: Value, c: int, passes: bool) -> tuple[Any, Any]:
    """The requests a round, and the rounds, that a new replica is credited with."""
    outlook = outlook_of(st, own.outlook, c)
    life = max(outlook.lifetime, SHORTEST_LIFE)
    if passes:
        return outlook.rate / (EDGE + EDGE_PER_FULL * own.outlook.congestion.tally.full), life
    if st.tally.large == 0 and st.contents[c].replicas > MANY_REPLICAS:
        life = min(life, LIFE_AMONG_MANY)
    doubt = DOUBT * band_of(own.outlook.demand, c).one_request * st.tally.streams
    return max(outlook.rate - doubt, 0.0) / EDGE_OF_A_COPY, life


@inlined
def _may_pay(st: State, own: Value, c: int, cost: float, passes: bool) -> bool:
    rate, life = _prospects(st, own, c, passes)
    if (rate * own.outlook.contents[c].unavailable - own.tally.bar) * life > cost:
        return may_move(st)
    own.tally.bar *= BAR_DECAY
    return False


@outlined
def _pays(st: State, own: Value, c: int, cost: float, passes: bool) -> bool:
    """Whether one more replica is worth `cost`. If so, the bargain says where."""
    if not _may_pay(st, own, c, cost, passes):
        return False
    tally, best, (rate, life) = own.tally, own.bargain.best, _prospects(st, own, c, passes)
    if search(st, own.bargain, c, rate, life) > cost:
        tally.bar += BAR_SMOOTHING * (BAR_SHARE * best.forgone / life - tally.bar)
        return True
    if best.server != NOBODY:
        most = rate * own.outlook.contents[c].unavailable
        tally.bar += BAR_SMOOTHING * min(most - tally.bar, BAR_RISE * best.forgone / life)
    own.contents[c].retry_at = own.outlook.demand.tally.clock + RETRY_AFTER * st.tally.streams
    return False
