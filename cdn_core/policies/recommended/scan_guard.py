"""Keeping a scan, such as a crawler's, from evicting the contents that are asked for repeatedly.

A content is *proven* once it has been asked for a second time. When a scan begins, the forecast
still expects new contents to be asked for again, and it takes the silence of all the others for
the end of their demand. It learns better only after the scan has replaced much of the storage.

So an unproven content may evict the last replica of a proven one only on *credit*, which is earned
whenever a content becomes proven. Where new contents do find an audience, the credit does not run
out. A scan earns none, and can spend only the little that was saved up. Without credit, unproven
contents still replace each other, so the latest of them are there for their second request.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.memory import Memory, shared, single
from cdn_core.engine.replicas import room_on
from cdn_core.engine.slots import content_of
from cdn_core.engine.state import State
from cdn_core.policies.recommended.demand_forecast import DemandForecast, times_asked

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


@inlined
def is_protected(st: State, own: ScanGuard, c: int) -> bool:
    """Say whether an unproven content needs credit to evict a replica of `c`."""
    return bool(st.contents[c].replicas == 1 and is_proven(own, c))


@inlined
def lacks_credit(own: ScanGuard, c: int) -> bool:
    """Say whether a new replica of `c` must do without protected victims."""
    return bool(own.account.credit <= 0 and not is_proven(own, c))


@outlined
def take_credit(st: State, own: ScanGuard, c: int, s: int, victims: Any) -> bool:
    """Take the credit that `c` needs to evict these replicas of `s`. Return False without any."""
    if is_proven(own, c):
        return True
    planned, protected = 0.0, 0.0
    for r in victims:
        victim = content_of(st, r)
        planned += st.contents[victim].size
        protected += st.contents[victim].size * is_protected(st, own, victim)
    if protected == 0:
        return True
    if own.account.credit <= 0:
        return False
    # Victims beyond the plan are taken to be like those in it.
    needed = st.contents[c].size - room_on(st, s)
    own.account.credit -= protected * max(needed / planned, 1.0)
    return True
