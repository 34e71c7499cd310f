"""The `value` rule: make a copy when it should save more losses than it costs.

A copy from the data center costs one request. One from a peer costs what the busy source puts at
risk, and a price that rises while such copies run over their budget. A copy either serves the long
run, or rescues a content that is about to run out of idle holders.
"""

import math
from typing import Any

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.estimates import appraise
from cdn_core.engine.holders import available_of, content_in
from cdn_core.engine.matching import best_idle_holder, risk_of, scarcity
from cdn_core.engine.moves import begin_move, may_move
from cdn_core.engine.sampling import cost_of_evicting, sampled_victim, server_with_room
from cdn_core.engine.servers import set_wanted
from cdn_core.engine.state import NOBODY, State

_ORIGIN_PRICE = 1.0
_LEAST_PRICE, _HIGHEST_PRICE = 1e-6, 0.1
"""Of a peer copy. One that saves more than the highest is made whatever the budget."""
_BUDGET_SPAN = 32
"""The price grows by a factor of e when the copies are this much age ahead of their budget."""
_RESCUE_BELOW = 5
_RESCUE_WEIGHT = 1 / 256
"""A rescue is easily undone, so it looks only this share of the horizon ahead."""


@outlined
def react_to_hit(st: State, s: int, c: int) -> None:
    """Taking `s` has left each of its contents with an idle holder less."""
    tally = st.tally
    _charge(st, -st.rules.copy_budget)
    tally.rescue_price *= 0.995
    consider(st, c)
    for k in range(st.servers[s].filled):
        other = content_in(st, s, k)
        is_scarce = 0 < available_of(st, other) < _RESCUE_BELOW
        if is_scarce and _relief(st, other) > tally.copy_price + tally.rescue_price:
            _rescue(st, other)


@outlined
def consider(st: State, c: int) -> None:
    """Give `c` one more replica if that pays in the long run."""
    tally, estimate = st.tally, st.estimates[c]
    set_wanted(st, c, False)
    is_stuck = available_of(st, c) == 0
    from_origin = is_stuck and _losses_while_waiting(st, c) > 2 * _ORIGIN_PRICE
    cost = _ORIGIN_PRICE if from_origin else tally.copy_price
    # Recent victims tell what one would cost, which spares most searches.
    if (estimate.gain - tally.slot_price) * estimate.trust <= cost or not may_move(st):
        tally.slot_price *= 0.9999
        return
    if is_stuck and not from_origin:
        set_wanted(st, c, st.contents[c].replicas > 0)
        return
    s, k, forgone = server_with_room(st, c), NOBODY, 0.0
    if s == NOBODY:
        tally.long_run_weight = 1.0
        s, k = sampled_victim(st, c)
        if s == NOBODY:
            return
        victim = content_in(st, s, k)
        forgone = cost_of_evicting(st, victim)
        if st.contents[victim].replicas == 1:
            cost += (1 - estimate.trust) * min(forgone, _ORIGIN_PRICE)  # To get it back later.
    tally.slot_price += 0.1 * (min(0.85 * forgone, 2 * estimate.gain) - tally.slot_price)
    source = NOBODY if from_origin else best_idle_holder(st, c)
    if not from_origin:
        cost += tally.upload_time * risk_of(st, source)
    if (estimate.gain - forgone) * estimate.trust > cost:
        _copy(st, s, k, c, source)
        needs_more = (estimate.gain - 2 * forgone) * estimate.trust > max(2 * cost, _ORIGIN_PRICE)
        set_wanted(st, c, needs_more and st.contents[c].replicas > 0)


@outlined
def _rescue(st: State, c: int) -> None:
    tally = st.tally
    if not may_move(st):
        return
    gain = _relief(st, c) + _RESCUE_WEIGHT * st.estimates[c].gain
    source = best_idle_holder(st, c)
    upload_risk = tally.upload_time * risk_of(st, source)
    if gain <= tally.copy_price + upload_risk + tally.rescue_price:
        tally.rescue_price += 0.02 * (upload_risk - tally.rescue_price)
        return
    tally.long_run_weight = _RESCUE_WEIGHT
    s, k = sampled_victim(st, c)
    if s != NOBODY:
        forgone = cost_of_evicting(st, content_in(st, s, k))
        tally.rescue_price += 0.1 * (0.7 * min(forgone, 2 * gain) - tally.rescue_price)
        if gain > tally.copy_price + upload_risk + forgone:
            _copy(st, s, k, c, source)


@outlined
def _copy(st: State, s: int, k: int, c: int, source: int) -> None:
    victim = NOBODY if k == NOBODY else content_in(st, s, k)
    begin_move(st, s, k, c, source)
    _charge(st, 1.0 * (source != NOBODY))
    appraise(st, c)
    if victim != NOBODY:
        appraise(st, victim)


@inlined
def _relief(st: State, c: int) -> Any:
    """What one more idle holder saves right now. A slow copy comes too late for that."""
    content = st.contents[c]
    lateness = 1 + st.tally.upload_time * content.replicas
    return st.estimates[c].stake * scarcity(available_of(st, c) + content.incoming + 1) / lateness


@inlined
def _losses_while_waiting(st: State, c: int) -> Any:
    """Until one of the busy holders of `c` could have uploaded it."""
    copies = st.contents[c].replicas + st.contents[c].incoming
    return st.estimates[c].rate * (1 + st.tally.upload_time) / copies if copies else math.inf


@inlined
def _charge(st: State, copies: float) -> None:
    tally = st.tally
    scale = 2 + _BUDGET_SPAN * st.rules.copy_budget * tally.servers
    most = scale * math.log(_HIGHEST_PRICE / _LEAST_PRICE)
    tally.copy_overdraft = min(max(tally.copy_overdraft + copies, 0.0), most)
    tally.copy_price = _LEAST_PRICE * math.exp(tally.copy_overdraft / scale)
