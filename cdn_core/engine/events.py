"""The things that can happen to the engine. After each, the caller collects `st.orders`."""

from typing import Any

from cdn_core.engine.adaptation import react_to_loss, resume_wanted
from cdn_core.engine.holders import random_idle_holder, slot_of
from cdn_core.engine.servers import clear_slot, fill_slot, note_room, occupy, reserve_slot, vacate
from cdn_core.engine.state import NOBODY, State
from cdn_core.engine.virtual import draws_virtual_loss
from cdn_core.jit import inlined, outlined


@inlined
def request(st: State, c: int, now: float) -> Any:
    """Reserve an idle holder of `c` and return it, or NOBODY for a loss."""
    content = st.contents[c]
    content.requests += 1
    if st.available[c] == 0:
        content.losses += 1
        st.tally.losses += 1
        react_to_loss(st, c, now, False)
        return NOBODY
    is_virtual_loss = st.rules.virtual_losses and draws_virtual_loss(st, c)
    s = random_idle_holder(st, c)
    occupy(st, s, c)
    if is_virtual_loss:
        st.tally.virtual_losses += 1
        react_to_loss(st, c, now, True)
    return s


@inlined
def release(st: State, s: int, now: float) -> None:
    """A busy server has finished its service or its upload."""
    vacate(st, s)
    if st.tally.wanted > 0:
        resume_wanted(st, s)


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
    st.tally.servers -= 1
    note_room(st, s)
