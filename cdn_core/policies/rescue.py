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
from cdn_core.policies.bargain import Bargain, search, strike
from cdn_core.policies.budget import Budget, can_pay, pay
from cdn_core.policies.outlook import Outlook, outlook_of
from cdn_core.policies.risk import risk_of, safest
from cdn_core.policies.scarcity import CANDIDATES, scarcity
from cdn_core.policies.value import EDGE_OF_A_COPY, upload_time

SCARCE = 5
"""A content with this many available holders needs no rescue."""
BAR_SHARE, BAR_SMOOTHING, BAR_DECAY = 0.3, 0.1, 0.995
"""A share of what recent rescues would have cost is a bar that spares most searches."""


class Rescue(Memory):
    outlook = shared(Outlook)
    bargain = shared(Bargain)
    budget = shared(Budget)
    tally = single(bar=np.float64)


def on_hit(st: State, own: Rescue, r: int) -> None:
    """Taking a server's last stream has left each of its contents an available holder less."""
    if st.tally.large > 0 or st.free[server_of(st, r)] > 0:
        return
    own.tally.bar *= BAR_DECAY
    bar = own.budget.tally.price + own.tally.bar
    for other in row_of(st, server_of(st, r)):
        c = content_of(st, other)
        if c >= 0 and 0 < st.available[c] < SCARCE and _relief(st, own, c) > bar:
            _rescue(st, own, c)


@outlined
def _rescue(st: State, own: Rescue, c: int) -> None:
    if not (may_move(st) and can_pay(st, own.budget, c)):
        return
    tally, relief = own.tally, _relief(st, own, c)
    source = server_of(st, safest(st, own.outlook, available_holders(st, c, CANDIDATES)))
    risk = upload_time(st, own.outlook, c) * risk_of(st, own.outlook, source)
    cost = own.budget.tally.price + risk
    if relief <= cost + tally.bar:
        tally.bar += BAR_SMOOTHING * (BAR_SHARE * risk - tally.bar)
        return
    profit = search(st, own.bargain, c, outlook_of(st, own.outlook, c).rate / EDGE_OF_A_COPY, 1.0)
    if own.bargain.best.server != NOBODY:
        forgone = min(own.bargain.best.forgone, 2 * relief)
        tally.bar += BAR_SMOOTHING * (BAR_SHARE * forgone - tally.bar)
        if relief + profit > cost:
            strike(st, own.bargain, c, source)
            pay(st, own.budget, c)


@inlined
def _relief(st: State, own: Rescue, c: int) -> Any:
    """What one more available holder saves right now. A slow copy comes too late for that."""
    content = st.contents[c]
    lateness = 1 + upload_time(st, own.outlook, c) * content.replicas
    return (
        own.outlook.contents[c].stake * scarcity(st.available[c] + content.incoming + 1) / lateness
    )
