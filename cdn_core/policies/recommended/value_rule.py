"""Admission and eviction by value: a copy is made when it should save more than it costs.

A replica saves requests for as long as its content's forecast holds. It costs what its victims
would have saved, plus the copy itself. A pull-through costs only the stream that it takes and any
bytes that the viewer did not ask for. A copy from the data center costs one request. A copy from a
peer costs the peer's stream and the budget's price.

A copy is considered after each loss and each hit. Searching for a placement is slow, so a copy must
first pass a *threshold*, which is a running estimate of what victims cost.

Each zone has its own threshold. A lost content is kept in its viewer's zone if that pays, and
otherwise in any zone where it pays in spite of the crossing. Copies between peers stay in one zone.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.bundle import lengthen
from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.accessors import size_of
from cdn_core.engine.holders import available_holders, is_available
from cdn_core.engine.memory import Memory, per_content, shared, single, table
from cdn_core.engine.moves import may_move, replicate
from cdn_core.engine.scope import (
    is_isolated,
    narrow,
    narrow_around,
    narrow_for_copy,
    widen,
    zone_of,
)
from cdn_core.engine.slots import content_of, server_of
from cdn_core.engine.state import NOBODY, OPEN_TO, ORIGIN, THROUGH, WITHIN, State
from cdn_core.engine.watches import watch
from cdn_core.policies.matching.scarcity import CANDIDATES
from cdn_core.policies.recommended.copy_budget import CopyBudget, can_pay, pay
from cdn_core.policies.recommended.demand_forecast import bucket_of
from cdn_core.policies.recommended.placement_search import (
    PlacementSearch,
    commit,
    find_placement,
    next_victim,
    pay_for_victims,
)
from cdn_core.policies.recommended.replica_value import FEW_REPLICAS, ReplicaValues, appraisal_of
from cdn_core.policies.recommended.risk_matching import risk_of, safest
from cdn_core.policies.recommended.zone_value import crossing_cost, most_saving
from cdn_core.scenario.policy import Policy

ADMISSION_MARGIN = 1.07
"""A miss is kept only if it is worth this many times its victims. Less swaps near-equals back and
forth, which takes streams from viewers, and more keeps out contents that are slightly better."""
MARGIN_WHEN_ALL_FULL = 0.5
"""That margin grows by this much times the share of full servers. More spares the streams of a
busy fleet, and adapts it more slowly."""
COPY_MARGIN = 1.25
"""The margin for a copy that is not pulled through. More makes fewer copies, and adapts later."""
DISCOUNTED_REQUESTS = 0.5
"""Such a copy is judged as if its content had had this many requests fewer. More makes fewer
copies on thin evidence, and is later with those that are needed."""
SHORTEST_LIFE = 8.0
"""A forecast is trusted for at least this many rounds. More copies more readily for a burst."""
MANY_REPLICAS = 8
"""Where proactive replication shifts replicas about, an added replica of a content with more than
this many does not last. A lower limit makes fewer copies of popular contents."""
LIFE_AMONG_MANY = 32.0
"""Such a replica is credited with at most this many rounds. More spends more budget on them."""
THRESHOLD_SHARE = 0.85
"""A search that succeeds draws the threshold towards this share of its victims' cost. More spares
more searches, and misses more copies that would have paid."""
THRESHOLD_RISE = 0.5
"""A search that fails raises the threshold by at most this share of its victims' cost, before
smoothing. More ends a run of futile searches sooner, and overshoots further."""
THRESHOLD_SMOOTHING = 0.1
"""The weight of one search in the threshold. More follows a change sooner, and is noisier."""
THRESHOLD_DECAY = 0.9999
"""Each search that is spared multiplies the threshold by this. Less finds cheaper victims sooner,
and searches more often."""
HOPELESS_SHARE = 0.25
"""A hit prompts no new appraisal of a content whose last one was under this share of the
threshold. More is faster, and notices a rising content later."""
RETRY_ROUNDS = 1.0
"""After a failed search, hits on that content prompt no other for this many rounds. More is
faster, and delays a copy that has come to pay."""
MOST_LOSSES_WAITING = 2.0
"""The data center sends a copy if waiting for a peer would lose more requests than this. Less
recovers sooner, and has the data center send more copies."""


class ValueRule(Memory):
    values = shared(ReplicaValues)
    placement = shared(PlacementSearch)
    budget = shared(CopyBudget)
    contents = per_content(retry_at=np.float64, awaits_peer=np.bool_)
    thresholds = table(np.float64)
    """The threshold of the whole fleet, followed by each zone's, in requests a round."""
    screen = single(admitted=np.int64)
    """The content whose pull-through is planned, or NOBODY."""


def start(st: State, own: ValueRule, policy: Policy) -> None:
    lengthen(own, "thresholds", 1 + len(st.zones))
    own.screen.admitted = NOBODY


def replicate_after_loss(st: State, own: ValueRule, c: int) -> None:
    """Pull `c` through or copy it from the data center if that pays, or else wait for a peer."""
    own.screen.admitted = NOBODY
    if st.config.copy_source == THROUGH:
        if _plan_after_loss(st, own, c):
            own.screen.admitted = c
    elif _losses_while_waiting(st, own, c) > MOST_LOSSES_WAITING:
        narrow_for_copy(st, st.request.destination, ORIGIN)
        if _plan_copy(st, own, c, 1.0, False):
            commit(st, own.placement, c, ORIGIN)
        widen(st)
        return
    if own.screen.admitted == NOBODY:
        _await_peer(st, own, c)
    else:
        replicate(st, c, THROUGH)


def target(st: State, own: ValueRule, c: int) -> Any:
    if own.screen.admitted != c:  # A user's `admit` wants the copy, so nothing is planned yet.
        rate, life = prospects(st, own, c, True)
        find_placement(st, own.placement, c, rate, life)
    own.screen.admitted, own.values.contents[c].stale_at = NOBODY, 0
    return own.placement.best.server


def victim(st: State, own: ValueRule, s: int) -> Any:
    return next_victim(st, own.placement, s)


def on_hit(st: State, own: ValueRule, r: int) -> None:
    """Consider a copy of the content from a peer, unless its last appraisal or search rules it
    out.
    """
    c = content_of(st, r)
    last, demand = own.values.contents[c], own.values.demand
    most = (last.rate + bucket_of(demand, c).one_request * st.counters.streams) * last.unavailable
    if st.config.is_zoned:
        narrow_around(st, zone_of(st, server_of(st, r)))
    least = HOPELESS_SHARE * own.thresholds[_threshold_in_scope(st)]
    is_hopeless = st.contents[c].replicas <= FEW_REPLICAS and 0 < most < least
    if not is_hopeless and own.contents[c].retry_at <= demand.traffic.clock:
        _copy_from_a_peer(st, own, c)
    widen(st)


def on_available(st: State, own: ValueRule, c: int) -> None:
    if own.contents[c].awaits_peer:
        own.contents[c].awaits_peer = False
        narrow_around(st, st.request.destination)
        _copy_from_a_peer(st, own, c)
        widen(st)


@inlined
def unasked_share(st: State, c: int) -> Any:
    return 1 - st.request.asked / size_of(st, c)


@inlined
def plan_pull_through(st: State, own: ValueRule, c: int, cost: float) -> bool:
    """Search the scope for a server to pull `c` through, and say whether that is worth `cost`."""
    st.request.is_pull_through = True
    is_planned = st.request.asked > 0 and _plan_copy(st, own, c, cost, True)
    st.request.is_pull_through = False
    return bool(is_planned)


@inlined
def _plan_after_loss(st: State, own: ValueRule, c: int) -> bool:
    z, unasked = st.request.destination, unasked_share(st, c)
    narrow_for_copy(st, z, THROUGH)
    is_planned = st.scope.kind == WITHIN and plan_pull_through(st, own, c, unasked)
    if not (is_planned or (st.config.is_zoned and is_isolated(st, z))):
        narrow(st, OPEN_TO, z)
        is_planned = plan_pull_through(st, own, c, unasked + crossing_cost(st) * (1 - unasked))
    widen(st)
    return bool(is_planned)


@inlined
def _threshold_in_scope(st: State) -> Any:
    """Return the index in `thresholds` for the servers that a search can find now."""
    return 1 + st.scope.zone if st.scope.kind == WITHIN else 0


@inlined
def upload_time(st: State, values: ReplicaValues, c: int) -> Any:
    """Return how long a peer's upload of `c` takes, counted in services of `c`."""
    if st.config.is_sized:
        return max(st.config.copy_time * values.demand.traffic.mean_asked / size_of(st, c), 1.0)
    return st.config.copy_time


@inlined
def _copy_from_a_peer(st: State, own: ValueRule, c: int) -> None:
    if can_pay(st, own.budget, c) and _screen_copy(st, own, c, own.budget.account.price, False):
        _try_a_peer(st, own, c)


@outlined
def _try_a_peer(st: State, own: ValueRule, c: int) -> None:
    """Copy `c` from its safest available holder if that pays, or wait if no holder is available."""
    r = safest(st, own.values, available_holders(st, c, CANDIDATES))
    if r == NOBODY:
        _await_peer(st, own, c)
        return
    source, best = server_of(st, r), own.placement.best
    risk = upload_time(st, own.values, c) * risk_of(st, own.values, source)
    if _plan_copy(st, own, c, own.budget.account.price + risk, False):
        commit(st, own.placement, c, source)
        pay(st, own.budget, c)
        if best.gain > 2 * best.forgone + max(2 * (own.budget.account.price + risk), 1.0):
            _await_peer(st, own, c)  # The content still has far too few replicas.


@inlined
def _await_peer(st: State, own: ValueRule, c: int) -> None:
    """If all holders of `c` are full, consider a copy again as soon as one has a free stream."""
    if st.contents[c].replicas > 0 and not is_available(st, c):
        own.contents[c].awaits_peer = True
        watch(st, c)


@inlined
def _losses_while_waiting(st: State, own: ValueRule, c: int) -> Any:
    """Estimate the requests that are lost until one of the full holders of `c` has uploaded it."""
    if st.contents[c].replicas + st.contents[c].incoming == 0:
        return np.inf
    return appraisal_of(st, own.values, c).expected_losses * (1 + upload_time(st, own.values, c))


@inlined
def prospects(st: State, own: ValueRule, c: int, is_pull_through: bool) -> tuple[Any, Any]:
    """Return the requests a round, after the margins, and the rounds that a new replica is
    given.
    """
    appraisal = appraisal_of(st, own.values, c)
    life = max(appraisal.lifetime, SHORTEST_LIFE)
    if is_pull_through:
        return appraisal.rate / (
            ADMISSION_MARGIN + MARGIN_WHEN_ALL_FULL * own.values.congestion.fleet.full
        ), life
    if st.counters.large_servers == 0 and st.contents[c].replicas > MANY_REPLICAS:
        life = min(life, LIFE_AMONG_MANY)
    discount = (
        DISCOUNTED_REQUESTS * bucket_of(own.values.demand, c).one_request * st.counters.streams
    )
    return max(appraisal.rate - discount, 0.0) / COPY_MARGIN, life


@inlined
def _screen_copy(st: State, own: ValueRule, c: int, cost: float, is_pull_through: bool) -> bool:
    """Return whether a copy of `c` deserves a search, and lower the threshold if it falls short."""
    rate, life = prospects(st, own, c, is_pull_through)
    i = _threshold_in_scope(st)
    if (rate * most_saving(st, own.values, c) - own.thresholds[i]) * life > cost:
        return may_move(st)
    own.thresholds[i] *= THRESHOLD_DECAY
    return False


@outlined
def _plan_copy(st: State, own: ValueRule, c: int, cost: float, is_pull_through: bool) -> bool:
    """Search for a placement of `c`, and return whether the copy should be made.

    Its profit must exceed `cost`, and the scan guard must allow its victims. `own.placement.best`
    then holds the plan. Either way the threshold learns from the search.
    """
    if not _screen_copy(st, own, c, cost, is_pull_through):
        return False
    thresholds, i, best = own.thresholds, _threshold_in_scope(st), own.placement.best
    rate, life = prospects(st, own, c, is_pull_through)
    if find_placement(st, own.placement, c, rate, life) > cost:
        thresholds[i] += THRESHOLD_SMOOTHING * (
            THRESHOLD_SHARE * best.forgone / life - thresholds[i]
        )
        return pay_for_victims(st, own.placement, c)
    if best.server != NOBODY:
        most = rate * most_saving(st, own.values, c)
        thresholds[i] += THRESHOLD_SMOOTHING * min(
            most - thresholds[i], THRESHOLD_RISE * best.forgone / life
        )
    own.contents[c].retry_at = own.values.demand.traffic.clock + RETRY_ROUNDS * st.counters.streams
    return False
