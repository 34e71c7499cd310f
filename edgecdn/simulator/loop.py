"""The compiled event loop.

Arrivals and the ends of services are by far the most frequent events, and both come sorted, so the
loop merges those two lists. All other events are *timers*: the ends of copies and of slices,
and the failures and returns of servers. The loop compares the time with the earliest timer only.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.jit import compiled, inlined, outlined
from cdn_core.engine import events, prefetching
from cdn_core.engine.holders import available_of, has_available_counts
from cdn_core.engine.state import NOBODY, State
from cdn_core.engine.streams import vacate_if
from edgecdn.simulator import churn, copies, event_queue, responses
from edgecdn.simulator.origin_meter import charge
from edgecdn.simulator.world import LOOK_AHEAD, World

_REQUESTS_PER_SAMPLE_AND_CONTENT = 2
"""Z is sampled once in this many requests for each content. More make a run faster, and the mean of
Z noisier.
"""
_CHEAP_LOOKS_PER_REQUEST = 4
"""Where a sample has to look at every holder and all servers are small, samples are spaced out so
that they cost this many looks a request. With large servers they may cost one.
"""
_RELEASES_AT_ONCE = 3
"""How many services `_end_a_few_services` examines. More leave fewer to the ordinary loop, and
waste more work on services that are not due.
"""
_FITS_IN_CACHE = 8192
"""With more contents than this, what a request needs is prefetched while earlier ones are served.
With fewer, it is in the processor's cache already, and prefetching only costs time.
"""


@compiled
def advance(st: State, world: World, batch: Any, first: int, until: float) -> int:
    """Play the batch's requests from number `first` on, and then all events before `until`.

    The batch must have been given to `event_queue.schedule`. If the engine interrupts, this returns
    the number of the request with which to go on after `Engine.attend`. Otherwise it returns
    NOBODY.
    """
    times, contents, services, sent, offsets, zones = batch
    clock, ended, looks_ahead = world.clock, world.clock.ended, len(st.contents) > _FITS_IN_CACHE
    is_static, has_responses = events.ignores_releases(st), clock.has_responses
    for i in range(first, len(times) + 1):
        if st.counters.interrupted:
            return i
        now = times[np.uint64(i)] if i < len(times) else until
        if is_static and now < clock.next_timer and i < len(times):
            clock.ended = ended = _end_a_few_services(st, world, ended, now)
        while True:
            service = world.services[ended]
            if service.end >= now:
                break
            if clock.next_timer <= service.end:
                _run_timers(st, world, service.end)
            clock.ended = ended = ended + 1
            if st.config.marks_open:
                prefetching.prefetch_release(st, max(world.services[ended + LOOK_AHEAD].server, 0))
            if service.server != NOBODY:
                events.release(st, service.server, event_queue.content_in(service), service.end)
                if st.counters.new_moves > 0:
                    _run_timers(st, world, service.end)
        if clock.next_timer <= now:
            _run_timers(st, world, now)
            if clock.next_timer <= now:  # The engine has interrupted a run of slices.
                return i
        if i == len(times):
            break
        clock.until_sample -= 1
        if clock.until_sample < 0:
            _sample(st, world)
        if looks_ahead and i + 3 * LOOK_AHEAD < len(times):
            prefetching.prefetch_content(st, contents[i + 3 * LOOK_AHEAD])
            prefetching.prefetch_holders(st, contents[i + 2 * LOOK_AHEAD])
            prefetching.prefetch_first_replica(st, contents[i + LOOK_AHEAD])
        at, world.meter.clock.latest = np.uint64(i), world.meter.clock.batch_start + i
        if has_responses:
            responses.begin(st, world, zones[at], contents[at], offsets[at], sent[at], now)
        else:
            _serve(st, world, i, contents[at], services[at], sent[at], now)
        if st.counters.new_moves > 0:
            _run_timers(st, world, now)
    return len(times) if st.counters.interrupted else NOBODY


@inlined
def _end_a_few_services(st: State, world: World, ended: int, now: float) -> int:
    """End the next few services if they are due before `now`, and return the new `ended`.

    Whether an arrival or the end of a service comes next is a coin toss, which the processor would
    mispredict about once a request. Under a static policy that test can be arithmetic instead.
    """
    for _ in range(_RELEASES_AT_ONCE):
        service = world.services[ended]
        is_due, c = service.end < now, event_queue.content_in(service)
        vacate_if(st, max(service.server, 0), c, is_due & (service.server != NOBODY))
        ended += is_due
    return ended


@inlined
def _serve(st: State, world: World, i: int, c: int, takes: float, sent: float, now: float) -> None:
    """Route request number `i`, and count its bytes for a server's group or for the origin."""
    s = events.request(st, c, int(sent) if st.config.is_sized else 1, now)
    if s != NOBODY:
        group = world.groups[world.group_of[s] if len(world.groups) > 1 else 0]
        group.bytes += sent
        group.stream_time += takes
        event_queue.assign(world, i, s, c)
        return
    world.measured.lost_bytes += sent
    if st.request.through_server == NOBODY:
        charge(world, world.meter.clock.latest, sent)
    else:
        # The server fetches the whole content, however little of it the viewer wants.
        charge(world, world.meter.clock.latest, max(sent, world.sizes[c]))
        world.groups[world.group_of[st.request.through_server]].stream_time += takes
        event_queue.assign(world, i, st.request.through_server, ~c)


@outlined
def _run_timers(st: State, world: World, now: float) -> None:
    """Begin the new moves, handle every timer that is due by `now`, and find the next timer.

    While the engine is interrupted, this stops at the next slice, because no move could begin.
    """
    clock = world.clock
    while True:
        next_slice = responses.next_due(world)
        until = min(now, next_slice)
        next_copy = copies.carry_out(st, world, min(until, clock.next_churn))
        if clock.next_churn <= until:
            churn.step(st, world)
        elif next_slice <= now and not st.counters.interrupted:
            responses.step(st, world)
        else:
            break
    clock.next_timer = min(next_copy, next_slice, clock.next_churn)


@outlined
def _sample(st: State, world: World) -> None:
    """Record each content's Z as an arrival sees it. For Poisson arrivals, that averages over
    time.
    """
    looks = 0 if has_available_counts(st) else st.counters.replicas
    looks //= 1 if st.counters.large_servers > 0 else _CHEAP_LOOKS_PER_REQUEST
    world.clock.until_sample = _REQUESTS_PER_SAMPLE_AND_CONTENT * len(st.contents) + 16 + looks
    world.clock.samples += 1
    sums, largest = world.available_sum, world.clock.histogram - 1
    for c in range(len(sums)):
        sums[c] += available_of(st, c, len(st.servers))
    for c in range(len(sums) if largest >= 0 else 0):
        world.available_counts[c, min(available_of(st, c, largest), largest)] += 1
