"""Beginning a move: the victim leaves at once, and the caller is ordered to make the copy."""

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.chance import uniform
from cdn_core.engine.holders import content_in
from cdn_core.engine.servers import clear_slot, occupy, reserve_slot
from cdn_core.engine.state import NOBODY, UPLOADING, State


@inlined
def may_move(st: State) -> bool:
    return bool(st.tally.moving < st.tally.move_limit and st.tally.orders < len(st.orders))


@outlined
def begin_move(st: State, s: int, k: int, c: int, source: int) -> None:
    order = st.orders[st.tally.orders]
    order.server, order.victim, order.content, order.source = s, NOBODY, c, source
    if k != NOBODY:
        order.victim = content_in(st, s, k)
        clear_slot(st, s, k)
        if st.rules.eviction_counters:
            victim = st.contents[order.victim]
            victim.evictions = np.floor(victim.evictions) + 1 + uniform(st.tally)
    reserve_slot(st, s, c)
    if source != NOBODY:
        occupy(st, source, UPLOADING)
        st.servers[source].uploading_since = st.tally.now
    st.tally.orders += 1
    st.tally.moving += 1
