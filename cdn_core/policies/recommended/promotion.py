"""Copying a content that slow servers are sending to a faster server.

The copy is made from a peer, so it costs the data center nothing. It must be expected to take over
more than one request, and then it spares the slow servers more upload than it takes from them.
That is reason enough to use free room, even beyond the copy budget. A copy that evicts needs the
budget's tokens, and its speed must be worth more than its victims.
"""

import numpy as np

from cdn_core.compiled.jit import outlined
from cdn_core.engine.holders import available_holders
from cdn_core.engine.memory import Memory, per_content, shared
from cdn_core.engine.moves import may_move, must_evict
from cdn_core.engine.scope import narrow_around, widen, zone_of
from cdn_core.engine.slots import content_of, server_of
from cdn_core.engine.state import NOBODY, State
from cdn_core.policies.matching.scarcity import CANDIDATES
from cdn_core.policies.recommended.copy_budget import can_pay, pay
from cdn_core.policies.recommended.placement_search import commit, plan_placement_on
from cdn_core.policies.recommended.risk_matching import risk_of, safest
from cdn_core.policies.recommended.scan_guard import is_proven
from cdn_core.policies.recommended.server_speed import SPEED_WORTH, faster_target
from cdn_core.policies.recommended.value_rule import RETRY_ROUNDS, ValueRule, prospects


class Promotion(Memory):
    rule = shared(ValueRule)
    retry_at = per_content(np.float64)


def on_hit(st: State, own: Promotion, r: int) -> None:
    if own.rule.values.speeds.fleet.is_mixed:
        narrow_around(st, zone_of(st, server_of(st, r)))
        _promote_if_worthwhile(st, own, content_of(st, r))
        widen(st)


@outlined
def _promote_if_worthwhile(st: State, own: Promotion, c: int) -> None:
    rule, values, budget = own.rule, own.rule.values, own.rule.budget
    # An earlier module may have evicted the replica that was hit.
    if c < 0 or budget.settings.share == 0 or not may_move(st):
        return
    clock = values.demand.traffic.clock
    if (
        st.contents[c].incoming > 0
        or own.retry_at[c] > clock
        or not is_proven(rule.placement.guard, c)
    ):
        return
    s = faster_target(st, values.speeds, c)
    if s == NOBODY or (must_evict(st, s, c) and not can_pay(st, budget, c)):
        return
    r = safest(st, values, available_holders(st, c, CANDIDATES))
    rate, life = prospects(st, rule, c, False)
    if r == NOBODY or rate * life <= 1:
        return
    source = server_of(st, r)
    profit = plan_placement_on(st, rule.placement, c, s, SPEED_WORTH * rate, life)
    if not must_evict(st, s, c):
        commit(st, rule.placement, c, source)
    elif profit > budget.account.price + risk_of(st, values, source):
        commit(st, rule.placement, c, source)
        pay(st, budget, c)
    else:
        own.retry_at[c] = clock + RETRY_ROUNDS * st.counters.streams
