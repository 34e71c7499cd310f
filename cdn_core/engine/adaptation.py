"""When a policy asks for one more replica."""

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine import value
from cdn_core.engine.chance import uniform
from cdn_core.engine.eviction import choose_place
from cdn_core.engine.holders import available_of, content_in, random_idle_holder, slot_of
from cdn_core.engine.moves import begin_move, may_move
from cdn_core.engine.rules import LFL, MYOPIC, STATIC, VALUE
from cdn_core.engine.servers import note_use, set_wanted
from cdn_core.engine.state import NOBODY, State


@outlined
def react_to_loss(st: State, c: int, from_peer: bool, peer: int) -> None:
    """`peer` is the source of the copy, or NOBODY if any idle holder will do."""
    content, rules, tally = st.contents[c], st.rules, st.tally
    tally.last_loss += 1
    content.lost_before, content.lost_at = content.lost_at, tally.last_loss
    if rules.eviction == LFL:
        content.loss_score = np.logaddexp(content.loss_score, tally.now / rules.lfl_time_constant)
    elif rules.eviction == MYOPIC:
        _note_request(st, c)
    if rules.eviction == VALUE:
        value.consider(st, c)
    elif rules.eviction != STATIC and (rules.damping == 0 or uniform(tally) >= rules.damping):
        _replicate(st, c, from_peer, peer)


@outlined
def react_to_hit(st: State, s: int, c: int) -> None:
    if st.rules.eviction == VALUE:
        value.react_to_hit(st, s, c)
    elif st.rules.eviction == MYOPIC:
        _note_request(st, c)
        if available_of(st, c) == 0:
            _replicate(st, c, st.rules.peer_copies, NOBODY)
    else:
        note_use(st, s, slot_of(st, s, c))


@outlined
def resume_wanted(st: State, s: int) -> None:
    """`s` has become idle: start a copy that was waiting for one of its contents."""
    for k in range(st.servers[s].filled):
        c = content_in(st, s, k)
        if st.contents[c].wanted:
            if st.rules.eviction == VALUE:
                value.consider(st, c)
            else:
                _replicate(st, c, True, s)
            return


@inlined
def _note_request(st: State, c: int) -> None:
    st.tally.last_request += 1
    st.contents[c].asked_at = st.tally.last_request


@outlined
def _replicate(st: State, c: int, from_peer: bool, peer: int) -> None:
    """Begin a move that gives `c` one more replica, or wait for a peer that can upload it."""
    must_wait = from_peer and available_of(st, c) == 0
    set_wanted(st, c, must_wait)
    if must_wait or not may_move(st):
        return
    if st.rules.peer_copies and not from_peer and st.contents[c].incoming > 0:
        return  # The data center is already sending the first replica.
    s, k = choose_place(st, c)
    if s != NOBODY:
        begin_move(st, s, k, c, random_idle_holder(st, c) if from_peer and peer == NOBODY else peer)
