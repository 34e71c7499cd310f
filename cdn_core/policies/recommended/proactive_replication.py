"""Copying a content from a peer when it is down to its last available holders, before it runs out.

When a server fills, each of its contents has one available holder less. For those that are left
with few, one more replica would prevent losses right now. Such a replica is soon evicted again, so
it has to pay within one round. A *threshold*, which follows what recent copies would have cost,
spares most searches.

This needs every content's count of available holders, which the engine keeps only where all servers
are small. So the module is inactive as soon as one server can store more than 32 replicas, as in
all the built-in fleets.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.holders import available_holders
from cdn_core.engine.memory import Memory, shared, single
from cdn_core.engine.moves import may_move
from cdn_core.engine.scope import narrow_around, widen, zone_of
from cdn_core.engine.slots import content_of, row_of, server_of
from cdn_core.engine.state import NOBODY, State
from cdn_core.policies.matching.scarcity import CANDIDATES, scarcity
from cdn_core.policies.recommended.copy_budget import CopyBudget, can_pay, pay
from cdn_core.policies.recommended.placement_search import PlacementSearch, commit, find_placement
from cdn_core.policies.recommended.replica_value import ReplicaValues, appraisal_of
from cdn_core.policies.recommended.risk_matching import risk_of, safest
from cdn_core.policies.recommended.value_rule import COPY_MARGIN, upload_time

ENOUGH_AVAILABLE = 5
"""A content with this many available holders is left alone. More act earlier, and take longer."""
THRESHOLD_SHARE = 0.3
"""The threshold is this share of what recent copies would have cost. More spares more searches,
and misses more copies that would have paid."""
THRESHOLD_SMOOTHING = 0.1
"""The weight of one attempt in the threshold. More follows a change sooner, and is noisier."""
THRESHOLD_DECAY = 0.995
"""The threshold is multiplied by this whenever a server fills. Less searches again sooner."""


class ProactiveReplication(Memory):
    values = shared(ReplicaValues)
    placement = shared(PlacementSearch)
    budget = shared(CopyBudget)
    screen = single(threshold=np.float64)


def on_hit(st: State, own: ProactiveReplication, r: int) -> None:
    """If the hit took its server's last stream, consider a copy of each content on that server."""
    s = server_of(st, r)
    if st.counters.large_servers > 0 or st.free[s] > 0 or s == st.request.lead:
        return
    own.screen.threshold *= THRESHOLD_DECAY
    threshold = own.budget.account.price + own.screen.threshold
    for other in row_of(st, s):
        c = content_of(st, other)
        if (
            c >= 0
            and 0 < st.available[c] < ENOUGH_AVAILABLE
            and _immediate_saving(st, own, c) > threshold
        ):
            _copy_if_worthwhile(st, own, c)


@outlined
def _copy_if_worthwhile(st: State, own: ProactiveReplication, c: int) -> None:
    if not (may_move(st) and can_pay(st, own.budget, c)):
        return
    screen, saving = own.screen, _immediate_saving(st, own, c)
    source = server_of(st, safest(st, own.values, available_holders(st, c, CANDIDATES)))
    risk = upload_time(st, own.values, c) * risk_of(st, own.values, source)
    cost = own.budget.account.price + risk
    if saving <= cost + screen.threshold:
        screen.threshold += THRESHOLD_SMOOTHING * (THRESHOLD_SHARE * risk - screen.threshold)
        return
    narrow_around(st, zone_of(st, source))
    profit = find_placement(
        st, own.placement, c, appraisal_of(st, own.values, c).rate / COPY_MARGIN, 1.0
    )
    widen(st)
    if own.placement.best.server != NOBODY:
        forgone = min(own.placement.best.forgone, 2 * saving)
        screen.threshold += THRESHOLD_SMOOTHING * (THRESHOLD_SHARE * forgone - screen.threshold)
        if saving + profit > cost:
            commit(st, own.placement, c, source)
            pay(st, own.budget, c)


@inlined
def _immediate_saving(st: State, own: ProactiveReplication, c: int) -> Any:
    """Estimate the requests that one more available holder of `c` would save right now.

    The saving is discounted for a slow copy, which would come too late.
    """
    content = st.contents[c]
    lateness = 1 + upload_time(st, own.values, c) * content.replicas
    return (
        own.values.contents[c].expected_losses
        * scarcity(st.available[c] + content.incoming + 1)
        / lateness
    )
