"""Carrying out the engine's moves, and counting the bytes that they cost.

A copy from the data center takes `cluster.copy_time`. A copy from a peer takes that long too, or in
a fleet as long as a response if that is longer. A pull-through takes no time: the replica counts
from the moment of the order, because later viewers can follow the fill. A peer that feeds a
pull-through is busy for as long as a response.
"""

import math

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine import events
from cdn_core.engine.heap import rise, settle
from cdn_core.engine.scope import zone_of
from cdn_core.engine.state import NOBODY, ORIGIN, THROUGH, UPLOADING, State
from cdn_core.engine.streams import vacate
from edgecdn.simulator.world import World
from edgecdn.simulator.zone_meter import count_from_origin, count_hop


@inlined
def carry_out(st: State, world: World, now: float) -> float:
    """Begin the new moves, and end the copies that are due by `now`. Return when the next is
    due.
    """
    clock, heap = world.clock, world.copy_heap
    while True:
        while st.counters.new_moves > 0:
            st.counters.new_moves -= 1
            _begin(st, world, st.counters.new_moves)
        st.counters.victims = 0
        due: float = heap[0].priority if clock.copies > 0 else math.inf
        if due > now:
            return due
        place = heap[0].number
        clock.copies -= 1
        last = heap[clock.copies]
        if clock.copies > 0:
            settle(heap, clock.copies, 0, last.priority, last.number)
        last.number = place
        copy = world.copies[place]
        st.request.now = due
        if copy.server != NOBODY:
            events.end_move(st, copy.server, copy.content, True)
        if copy.source >= 0:
            events.release(st, copy.source, UPLOADING, due)


@inlined
def _begin(st: State, world: World, number: int) -> None:
    order, measured, place = (
        st.new_moves[number],
        world.measured,
        world.copy_heap[world.clock.copies].number,
    )
    copy, size, takes = world.copies[place], world.sizes[order.content], st.config.copy_time
    copy.server, copy.content, copy.source = order.server, order.content, order.source
    part = world.parts[order.content] if world.clock.has_responses else 1.0
    if order.source == THROUGH:
        takes = 0.0  # The loop counts its bytes with the viewer's request.
    elif order.source == ORIGIN:
        measured.origin_copies += part
        count_from_origin(world, zone_of(st, order.server), world.meter.clock.latest, size)
    else:
        takes = max(takes * (not order.is_through), size * world.clock.service_per_byte)
        measured.peer_copies += part
        measured.peer_bytes += size
        count_hop(world, zone_of(st, order.source), zone_of(st, order.server), size)
        world.groups[world.group_of[order.source]].stream_time += takes
    rise(world.copy_heap, world.clock.copies, st.request.now + takes, place)
    world.clock.copies += 1
    if order.is_through and order.source >= 0:
        target, copy.server = copy.server, NOBODY  # Only the peer's upload is left to end.
        events.end_move(st, target, copy.content, True)


@outlined
def cut_off(st: State, world: World, s: int, now: float) -> None:
    """Abort every copy to or from `s`, which is about to fail."""
    for i in range(world.clock.copies):
        copy = world.copies[world.copy_heap[i].number]
        if s in (copy.source, copy.server) and copy.server != NOBODY:
            events.end_move(st, copy.server, copy.content, False)
            copy.server = NOBODY
        if copy.source == s:
            vacate(st, s, UPLOADING)
            world.groups[world.group_of[s]].stream_time -= world.copy_heap[i].priority - now
            copy.source = NOBODY
