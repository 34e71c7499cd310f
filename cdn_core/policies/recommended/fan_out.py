"""Spreading a crowded content by pull-throughs from peers, before its holders run out of streams.

A content is *crowded* if its own viewers keep many of its holders' streams busy, as at a live
event. When a request takes the last free stream of such a content, the next request would probably
be lost and fetched from the origin again. So that stream feeds a new holder instead, which serves
the viewer from the fill and has streams to spare for those who follow.

These copies take no tokens from the copy budget, because each stands in for a pull-through from the
origin, and a crowd needs many more than the budget would allow. A budget of 0 turns them off. A
server with one stream has none to spare, so nothing here applies to the paper's servers.
"""

from typing import Any

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.holders import has_available_in_scope, narrow_to_nearest
from cdn_core.engine.memory import Memory, shared
from cdn_core.engine.moves import may_move, may_take, must_evict, pull_through_from_peer
from cdn_core.engine.scope import any_open_server, narrow_for_copy, open_count, widen
from cdn_core.engine.slots import content_of, server_of
from cdn_core.engine.state import NOBODY, THROUGH, State
from cdn_core.policies.recommended.copy_budget import CopyBudget
from cdn_core.policies.recommended.placement_search import PlacementSearch, plan_placement_on
from cdn_core.policies.recommended.replica_value import ReplicaValues, appraisal_of

CROWD_VIEWERS = 2
"""A crowded content has at least this many viewers. More make fewer copies in ordinary traffic, and
meet a crowd later."""
CROWD_SHARE = 0.3
"""They also take at least this share of its holders' streams. Less spares the origin a little more,
and makes copies beyond the budget for contents whose holders are busy with others."""
SERVERS_COMPARED = 16
"""The new holder is the idlest of this many open servers. More find one with more streams to spare,
so that fewer copies follow, and take longer."""


class FanOut(Memory):
    values = shared(ReplicaValues)
    placement = shared(PlacementSearch)
    budget = shared(CopyBudget)


def on_hit(st: State, own: FanOut, r: int) -> None:
    s, c = server_of(st, r), content_of(st, r)
    if st.free[s] == 0 and st.counters.streams > st.counters.servers and _is_crowded(st, c):
        _feed_a_new_holder(st, own, c, s)


@inlined
def _is_crowded(st: State, c: int) -> bool:
    content = st.contents[c]
    return bool(content.in_service >= max(CROWD_VIEWERS, CROWD_SHARE * content.streams))


@outlined
def _feed_a_new_holder(st: State, own: FanOut, c: int, peer: int) -> None:
    is_allowed = own.budget.settings.share > 0 and st.config.copy_source == THROUGH and may_move(st)
    if not is_allowed or peer == st.request.lead or st.request.through_server != NOBODY:
        return
    if 2 * st.request.asked < st.contents[c].size:
        return  # The upload would hold the stream for much longer than this viewer would.
    narrow_to_nearest(st, c, st.request.destination)
    has_other_holders = has_available_in_scope(st, c)
    narrow_for_copy(st, st.request.destination, peer)
    s = NOBODY if has_other_holders else _idlest_server(st, c)
    widen(st)
    if s != NOBODY:
        appraisal = appraisal_of(st, own.values, c)
        plan_placement_on(st, own.placement, c, s, appraisal.rate, max(appraisal.lifetime, 1.0))
        pull_through_from_peer(st, s, c, peer)


@inlined
def _idlest_server(st: State, c: int) -> Any:
    """Return the one of a few servers with the most free streams, and at least two, or NOBODY.

    Free room breaks a tie. The request's lead comes first, since the bytes pass through it anyway.
    """
    lead = st.request.lead
    if lead != NOBODY and st.free[lead] > 0 and may_take(st, lead, c):
        return lead
    best: Any = NOBODY
    most = 0.0
    for _ in range(SERVERS_COMPARED if open_count(st) > 0 else 0):
        s = any_open_server(st)
        free = st.free[s] + 0.5 * (not must_evict(st, s, c))
        if st.free[s] >= 2 and free > most and may_take(st, s, c):
            best, most = s, free
    return best
