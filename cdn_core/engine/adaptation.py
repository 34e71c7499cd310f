"""From a loss to a move: the victim leaves at once, and the caller is ordered to make the copy."""

import numpy as np

from cdn_core.engine.eviction import choose_place
from cdn_core.engine.holders import content_in, random_idle_holder
from cdn_core.engine.rules import LFL, STATIC
from cdn_core.engine.servers import clear_slot, occupy, reserve_slot, set_wanted
from cdn_core.engine.state import NOBODY, UPLOADING, State
from cdn_core.jit import inlined, outlined


@inlined
def react_to_loss(st: State, c: int, now: float, from_peer: bool) -> None:
    content, rules = st.contents[c], st.rules
    st.tally.last_loss += 1
    content.lost_at = st.tally.last_loss
    if rules.eviction == LFL:
        content.loss_score = np.logaddexp(content.loss_score, now / rules.lfl_time_constant)
    if rules.eviction != STATIC:
        replicate(st, c, from_peer)


@inlined
def resume_wanted(st: State, s: int) -> None:
    """`s` has become idle: start a copy that was waiting for one of its contents."""
    for k in range(st.servers[s].filled):
        if st.contents[content_in(st, s, k)].wanted:
            replicate(st, content_in(st, s, k), True)
            return


@outlined
def replicate(st: State, c: int, from_peer: bool) -> None:
    """Begin a move that gives `c` one more replica, or wait for a peer that can upload it."""
    must_wait = from_peer and st.available[c] == 0
    set_wanted(st, c, must_wait)
    if must_wait or st.tally.moving >= st.tally.move_limit:
        return
    s, k = choose_place(st, c)
    if s != NOBODY:
        begin_move(st, s, k, c, random_idle_holder(st, c) if from_peer else NOBODY)


@inlined
def begin_move(st: State, s: int, k: int, c: int, source: int) -> None:
    order = st.orders[st.tally.orders]
    order.server, order.victim, order.content, order.source = s, NOBODY, c, source
    if k != NOBODY:
        order.victim = content_in(st, s, k)
        clear_slot(st, s, k)
    reserve_slot(st, s, c)
    if source != NOBODY:
        occupy(st, source, UPLOADING)
    st.tally.orders += 1
    st.tally.moving += 1
