"""The things that can happen to the engine. After each, the caller collects `st.orders`."""

from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.adaptation import react_to_hit, react_to_loss, resume_wanted
from cdn_core.engine.estimates import observe, time_upload
from cdn_core.engine.holders import available_of, random_idle_holder, slot_of
from cdn_core.engine.matching import best_idle_holder
from cdn_core.engine.rules import STATIC, UNIFORM
from cdn_core.engine.servers import (
    clear_slot,
    delist_idler,
    enlist_idler,
    fill_slot,
    note_room,
    occupy,
    reserve_slot,
    vacate,
)
from cdn_core.engine.state import NOBODY, UPLOADING, State
from cdn_core.engine.virtual import draws_virtual_loss


@inlined
def request(st: State, c: int, now: float) -> Any:
    """Reserve an idle holder of `c` and return it, or NOBODY for a loss."""
    content, rules = st.contents[c], st.rules
    content.requests += 1
    st.tally.now = now
    if rules.keeps_estimates:
        observe(st, c)
    if available_of(st, c) == 0:
        content.losses += 1
        st.tally.losses += 1
        react_to_loss(st, c, rules.peer_copies and content.replicas > 0, NOBODY)
        return NOBODY
    is_virtual_loss = rules.virtual_at_request and draws_virtual_loss(st, c)
    s = random_idle_holder(st, c) if rules.matching == UNIFORM else best_idle_holder(st, c)
    occupy(st, s, c)
    if is_virtual_loss:
        st.tally.virtual_losses += 1
        react_to_loss(st, c, True, NOBODY)
    elif rules.follows_hits:
        react_to_hit(st, s, c)
    return s


@inlined
def release(st: State, s: int, now: float) -> None:
    """A busy server has finished its service or its upload."""
    served = st.servers[np.uint64(s)].serving
    vacate(st, s)
    if st.rules.eviction == STATIC:
        return
    st.tally.now = now
    if served == UPLOADING:
        time_upload(st, s)
    elif st.rules.virtual_at_end:
        _test_at_end(st, s, served)
    if st.tally.wanted > 0 and st.idle[s]:
        resume_wanted(st, s)


@outlined
def _test_at_end(st: State, s: int, c: int) -> None:
    if NOBODY < slot_of(st, s, c) < st.servers[s].filled and draws_virtual_loss(st, c):
        st.tally.virtual_losses += 1
        react_to_loss(st, c, True, s)


@outlined
def end_move(st: State, s: int, c: int, arrived: bool) -> bool:
    """The copy of `c` has reached `s`, or failed to. False if no such move was under way."""
    k = slot_of(st, s, c)
    if k < st.servers[s].filled:
        return False
    st.tally.moving -= 1
    if arrived:
        fill_slot(st, s, k)
    else:
        clear_slot(st, s, k)
        note_room(st, s)
    return True


@inlined
def drop(st: State, s: int, c: int) -> None:
    """`s` has lost its replica of `c`."""
    k = slot_of(st, s, c)
    if NOBODY < k < st.servers[s].filled:
        clear_slot(st, s, k)
        note_room(st, s)


@outlined
def join(st: State, s: int, inventory: Any) -> None:
    """`s` arrives idle, storing the distinct contents of `inventory`, which NOBODY may pad."""
    st.servers[s].present = True
    st.idle[s] = 1
    st.tally.servers += 1
    if st.rules.keeps_idlers:
        enlist_idler(st, s)
    for c in inventory:
        if c != NOBODY:
            reserve_slot(st, s, c)
            fill_slot(st, s, st.servers[s].filled)
    note_room(st, s)


@outlined
def leave(st: State, s: int) -> None:
    """`s` is gone, with its replicas, its service and the moves towards it."""
    server = st.servers[s]
    if not st.idle[s]:
        vacate(st, s)
    st.tally.moving -= server.incoming
    while server.filled + server.incoming > 0:
        clear_slot(st, s, server.filled + server.incoming - 1)
    server.present = False
    st.idle[s] = 0
    if st.rules.keeps_idlers:
        delist_idler(st, s)
    st.tally.servers -= 1
    note_room(st, s)
