"""Keeping a scan, such as a crawler's, from evicting the contents that are asked for repeatedly.

A content is *proven* once it has been asked for a second time. When a scan begins, the forecast
still expects new contents to be asked for again, and it takes the silence of all the others for
the end of their demand. It learns better only after the scan has replaced much of the storage.

So an unproven content may evict the last replica of a proven one only on *credit*, which is earned
whenever a content becomes proven. Where new contents do find an audience, the credit does not run
out. A scan earns none, and can spend only the little that was saved up.
"""

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.memory import Memory, shared, single
from cdn_core.engine.replicas import room_on
from cdn_core.engine.slots import content_of
from cdn_core.engine.state import State
from cdn_core.policies.recommended.demand_forecast import DemandForecast, times_asked
from cdn_core.policies.recommended.placement_search import PlacementSearch

PROVEN_REQUESTS = 1.5
"""A content is proven by this many requests, where a range counts as its part of one. More makes a
scan that repeats itself harmless too, and protects fewer contents."""
CREDIT_PER_BYTE = 2.0
"""A content that becomes proven earns this many times its size. Once would only just pay for its
own eviction. More lets a scan do more harm while other traffic goes on."""
MOST_CREDIT = 0.01
"""The credit is at most this share of all storage, which bounds what a scan can evict. Less makes
more contents wait for their second request when many new ones come together."""


class ScanGuard(Memory):
    demand = shared(DemandForecast)
    placement = shared(PlacementSearch)
    account = single(credit=np.float64)


def on_request(st: State, own: ScanGuard, c: int) -> None:
    size, times = st.contents[c].size, times_asked(own.demand, c)
    if 0 <= (times - PROVEN_REQUESTS) * size < st.request.asked:
        own.account.credit = min(
            own.account.credit + CREDIT_PER_BYTE * size, MOST_CREDIT * st.counters.storage
        )


@inlined
def is_proven(own: ScanGuard, c: int) -> bool:
    return bool(times_asked(own.demand, c) >= PROVEN_REQUESTS)


@outlined
def pay_for_victims(st: State, own: ScanGuard, c: int) -> bool:
    """Take the credit that the planned replica of `c` needs. Return False if there is none."""
    best, planned, proven = own.placement.best, 0.0, 0.0
    for i in range(0 if is_proven(own, c) else best.victims):
        victim = content_of(st, own.placement.victims[i])
        planned += st.contents[victim].size
        if st.contents[victim].replicas == 1 and is_proven(own, victim):
            proven += st.contents[victim].size
    if proven == 0:
        return True
    if own.account.credit <= 0:
        return False
    # Victims beyond the plan are taken to be like those in it.
    needed = st.contents[c].size - room_on(st, best.server)
    own.account.credit -= proven * max(needed / planned, 1.0)
    return True
