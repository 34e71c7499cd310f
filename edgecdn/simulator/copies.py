"""Carrying out the engine's moves."""

import math

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine import events
from cdn_core.engine.state import NOBODY, State
from edgecdn.simulator.world import World


@inlined
def work(st: State, world: World, now: float) -> float:
    """Begin the copies ordered and end those that are due. Returns when the next one is."""
    clock, ring = world.clock, world.copies
    while True:
        oldest = ring[np.uint32(clock.copies_ended & (len(ring) - 1))]
        due: float = oldest.due if clock.copies_ended < clock.copies_begun else math.inf
        if st.tally.orders == 0 and due > now:
            return due
        if st.tally.orders > 0 and clock.copies_begun - clock.copies_ended < len(ring):
            st.tally.orders -= 1
            order = st.orders[st.tally.orders]
            copy = ring[np.uint32(clock.copies_begun & (len(ring) - 1))]
            copy.server, copy.content, copy.source = order.server, order.content, order.source
            copy.due = st.tally.now + clock.copy_time
            clock.copies_begun += 1
            clock.origin_copies += order.source == NOBODY
            clock.peer_copies += order.source != NOBODY
        else:
            clock.copies_ended += 1
            if oldest.server != NOBODY:
                events.end_move(st, oldest.server, oldest.content, True)
            if oldest.source != NOBODY:
                events.release(st, oldest.source, min(due, now))


@outlined
def cut_off(st: State, world: World, s: int) -> None:
    """`s` is about to fail, and with it every copy to or from it."""
    for i in range(world.clock.copies_ended, world.clock.copies_begun):
        copy = world.copies[i % len(world.copies)]
        if copy.source == s and copy.server != NOBODY:
            events.end_move(st, copy.server, copy.content, False)
        if s in (copy.source, copy.server):
            copy.server = NOBODY
        if copy.source == s:
            copy.source = NOBODY
