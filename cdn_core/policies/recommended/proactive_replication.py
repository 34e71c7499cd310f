"""A peer copy for a content that is down to its last available holders, before it runs out.

It is easily undone, so it has to pay within a round. It needs every Z at hand, and so works only
where all servers are small.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.holders import available_holders
from cdn_core.engine.memory import Memory, shared, single
from cdn_core.engine.moves import may_move
from cdn_core.engine.slots import content_of, row_of, server_of
from cdn_core.engine.state import NOBODY, State
from cdn_core.policies.matching.scarcity import CANDIDATES, scarcity
from cdn_core.policies.recommended.copy_budget import CopyBudget, can_pay, pay
from cdn_core.policies.recommended.placement_search import PlacementSearch, commit, find_placement
from cdn_core.policies.recommended.replica_value import ReplicaValues, appraisal_of
from cdn_core.policies.recommended.risk_matching import risk_of, safest
from cdn_core.policies.recommended.value_rule import COPY_MARGIN, upload_time

ENOUGH_AVAILABLE = 5
"""A content with this many available holders needs no rescue."""
THRESHOLD_SHARE, THRESHOLD_SMOOTHING, THRESHOLD_DECAY = 0.3, 0.1, 0.995
"""A share of what recent rescues would have cost is a threshold that spares most searches."""


class ProactiveReplication(Memory):
    values = shared(ReplicaValues)
    placement = shared(PlacementSearch)
    budget = shared(CopyBudget)
    screen = single(threshold=np.float64)


def on_hit(st: State, own: ProactiveReplication, r: int) -> None:
    """Taking a server's last stream has left each of its contents an available holder less."""
    if st.counters.large_servers > 0 or st.free[server_of(st, r)] > 0:
        return
    own.screen.threshold *= THRESHOLD_DECAY
    threshold = own.budget.account.price + own.screen.threshold
    for other in row_of(st, server_of(st, r)):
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
    profit = find_placement(
        st, own.placement, c, appraisal_of(st, own.values, c).rate / COPY_MARGIN, 1.0
    )
    if own.placement.best.server != NOBODY:
        forgone = min(own.placement.best.forgone, 2 * saving)
        screen.threshold += THRESHOLD_SMOOTHING * (THRESHOLD_SHARE * forgone - screen.threshold)
        if saving + profit > cost:
            commit(st, own.placement, c, source)
            pay(st, own.budget, c)


@inlined
def _immediate_saving(st: State, own: ProactiveReplication, c: int) -> Any:
    """What one more available holder saves right now. A slow copy comes too late for that."""
    content = st.contents[c]
    lateness = 1 + upload_time(st, own.values, c) * content.replicas
    return (
        own.values.contents[c].expected_losses
        * scarcity(st.available[c] + content.incoming + 1)
        / lateness
    )
