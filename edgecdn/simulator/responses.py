"""Playing a request as its slices, one after another, by the rules of a live cluster.

The server that gets the first slice is the response's *lead*, and holds one stream until the end.
If the first slice is lost and more follow, a lightly loaded server leads. If none can, the
data center sends the whole response. Each later slice is asked for when the one before it has been
sent. A slice from another server takes a stream there for as long as it lasts.

Where any content is cut, or there are several zones, every request is played here. An uncut content
is then a single slice.
"""

import math
from typing import Any

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine import events
from cdn_core.engine.heap import rise, settle
from cdn_core.engine.leads import take_lead
from cdn_core.engine.scope import zone_of
from cdn_core.engine.state import NOBODY, State
from cdn_core.engine.streams import vacate
from edgecdn.simulator.world import World
from edgecdn.simulator.zone_meter import count_asked, count_from_origin, count_hop, count_local


@inlined
def next_due(world: World) -> Any:
    """Return the time at which the next slice ends."""
    return world.response_heap[0].priority if world.clock.responses > 0 else math.inf


@outlined
def begin(
    st: State, world: World, z: int, content: int, offset: float, sent: float, now: float
) -> None:
    """Route the first slice of a request from zone `z`, for `sent` bytes from `offset` on."""
    clock, heap = world.clock, world.response_heap
    place = heap[clock.responses].number
    response = world.responses[place]
    response.request, response.content, response.lead = world.meter.clock.latest, content, NOBODY
    response.zone, response.position, response.stop = z, offset, offset + sent
    response.carried = response.slice = _slice_at(world, content, offset)
    response.last = _slice_at(world, content, max(response.stop - 1, offset))
    response.weight = 1 / (response.last - response.slice + 1)
    takes = _route(st, world, response, now)
    response.lead = response.sender
    if response.lead == NOBODY and response.slice < response.last:
        response.lead = take_lead(st, response.slice, z)
    if response.lead == NOBODY:
        _lose_later_slices(world, response)
        return
    _count_slice(st, world, response, takes)
    rise(heap, clock.responses, now + takes, place)
    clock.responses += 1
    clock.next_timer = min(clock.next_timer, now + takes)


@outlined
def step(st: State, world: World) -> None:
    """End the slice that is due first, and go on to its response's next slice if there is one."""
    clock, heap = world.clock, world.response_heap
    now, place = heap[0].priority, heap[0].number
    response = world.responses[place]
    if _has_peer(response):
        peer, response.sender = response.sender, NOBODY
        events.release(st, peer, response.slice, now)
        if st.counters.new_moves > 0:
            return  # The slice stays due, and is taken up again once the moves have begun.
    if response.lead != NOBODY and response.slice < response.last:
        response.slice += 1
        takes = _route(st, world, response, now)
        _count_slice(st, world, response, takes)
        settle(heap, clock.responses, 0, now + takes, place)
        return
    if response.lead != NOBODY:
        events.release(st, response.lead, response.carried, now)
    clock.responses -= 1
    last = heap[clock.responses]
    if clock.responses > 0:
        settle(heap, clock.responses, 0, last.priority, last.number)
    last.number = place


@outlined
def interrupt(st: State, world: World, s: int, now: float) -> None:
    """Free the streams of `s`, which fails. The data center sends what it would have sent.

    That is the rest of one slice if `s` is a peer, and the rest of the response if it is the lead.
    """
    heap = world.response_heap
    for i in range(world.clock.responses):
        response, left = world.responses[heap[i].number], heap[i].priority - now
        if s not in (response.lead, response.sender):
            continue
        lost = response.weight * response.is_hit
        rest = left / world.clock.service_per_byte
        _count_hops(st, world, response, -rest, s)
        if response.is_hit and response.sender != NOBODY:
            world.groups[world.group_of[response.sender]].bytes -= rest
            world.measured.lost_bytes += rest
            count_local(world, response.zone, -rest * response.is_local)
            count_from_origin(world, response.zone, response.request, rest)
        world.losses[response.content] += lost
        if _has_peer(response):
            world.groups[world.group_of[response.sender]].stream_time -= left
        if response.sender == s:
            if response.lead != s:
                vacate(st, s, response.slice)
            response.sender = NOBODY
        response.is_hit = False
        if response.lead == s:
            vacate(st, s, response.carried)
            world.groups[world.group_of[s]].stream_time -= left
            lost += _lose_later_slices(world, response)
            response.lead = NOBODY
            # The response is due at once, which releases its peer. That moves aside only entries
            # that this loop has passed.
            rise(heap, i, now, heap[i].number)
        world.measured.interrupted += lost


@inlined
def _slice_at(world: World, content: int, offset: float) -> Any:
    """A log may claim bytes beyond the end of a content, and those belong to the last slice."""
    index = int(offset) // world.slice_sizes[content]
    return min(world.first_slices[content] + index, world.first_slices[content + 1] - 1)


@outlined
def _route(st: State, world: World, response: Any, now: float) -> Any:
    """Find the sender of the response's present slice, count its bytes, and return its time."""
    c, content, measured = response.slice, response.content, world.measured
    first, slice_size = world.first_slices[content], world.slice_sizes[content]
    start = (c - first) * slice_size
    end = response.stop if c == response.last else float(start + slice_size)
    sent, response.position = end - response.position, end
    is_cut = world.first_slices[content + 1] > first + 1
    # The policy hears of a request for the whole slice, however little of it the viewer wants.
    asked = st.contents[c].size if is_cut and sent > 0 else int(sent)
    has_more = c < response.last
    s = events.request_from(st, response.zone, c, asked, now, response.lead, start, has_more)
    response.is_hit = s != NOBODY
    response.is_local = response.is_hit and _stays_in_zone(st, response, s)
    count_asked(world, response.zone, sent)
    count_local(world, response.zone, sent * response.is_local)
    if response.is_hit:
        response.sender = s
        world.groups[world.group_of[s]].bytes += sent
    else:
        response.sender = st.request.through_server
        world.losses[content] += response.weight
        measured.lost_bytes += sent
        fetched = sent if response.sender == NOBODY else max(sent, world.sizes[c])
        count_from_origin(world, response.zone, response.request, fetched)
    return sent * world.clock.service_per_byte


@inlined
def _has_peer(response: Any) -> bool:
    """Say whether the present slice takes a stream on a server other than the lead."""
    return bool(response.sender not in (NOBODY, response.lead))


@inlined
def _stays_in_zone(st: State, response: Any, s: int) -> bool:
    """Say whether the hit in hand, which `s` sends, passes through no zone but its viewer's."""
    holder = s if st.request.through_server == NOBODY else st.request.through_source
    z = response.zone
    return bool(st.request.destination == z and zone_of(st, s) == z and zone_of(st, holder) == z)


@inlined
def _count_slice(st: State, world: World, response: Any, takes: float) -> None:
    """Count the streams that the present slice takes, and the zones between which it passes."""
    world.groups[world.group_of[response.lead]].stream_time += takes
    if _has_peer(response):
        world.groups[world.group_of[response.sender]].stream_time += takes
    _count_hops(st, world, response, takes / world.clock.service_per_byte, response.lead)


@inlined
def _count_hops(st: State, world: World, response: Any, sent: float, last: int) -> None:
    """Count bytes of the present slice, on their way until the server `last` has sent them on."""
    if response.lead == NOBODY:
        return
    if _has_peer(response):
        count_hop(world, zone_of(st, response.sender), zone_of(st, response.lead), sent)
    if last == response.lead:
        count_hop(world, zone_of(st, response.lead), response.zone, sent)


@inlined
def _lose_later_slices(world: World, response: Any) -> Any:
    """Have the data center send the slices after the present one, and return those losses."""
    rest, lost = (
        response.stop - response.position,
        (response.last - response.slice) * response.weight,
    )
    world.losses[response.content] += lost
    world.measured.lost_bytes += rest
    count_asked(world, response.zone, rest)
    if response.slice < response.last:
        count_from_origin(world, response.zone, response.request, rest)
    return lost
