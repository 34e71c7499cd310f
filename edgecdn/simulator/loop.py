"""The compiled event loop.

Services end on a timing wheel, which costs O(1) under any law of service times. All that have
ended are released before the next arrival, though not in exact order among themselves.
"""

from typing import Any

import numpy as np

from cdn_core.engine import events
from cdn_core.engine.state import NOBODY, State
from cdn_core.jit import compiled, inlined, outlined
from edgecdn.simulator.world import World

_REQUESTS_PER_SAMPLE_AND_CONTENT = 2


@compiled
def advance(
    st: State, world: World, times: Any, contents: Any, services: Any, until: float
) -> None:
    """Play these requests, then let time run on to `until`."""
    for i in range(len(times) + 1):
        is_request = i < len(times)
        now = times[i] if is_request else until
        _end_services(st, world, now)
        if not is_request:
            break
        world.clock.until_sample -= 1
        if world.clock.until_sample < 0:
            _sample(st, world)
        s = events.request(st, np.int64(np.uint32(contents[i])), now)
        if s != NOBODY:
            _set_timer(world, s, now + services[i])
        if st.tally.orders > 0:
            _copy(st, world, now)


@inlined
def _bucket_of(world: World, time: float) -> Any:
    return np.int64(time * world.clock.buckets_per_unit)


@inlined
def _set_timer(world: World, s: int, due: float) -> None:
    spoke = np.uint32(_bucket_of(world, due) & (len(world.wheel) - 1))
    world.timers[s].due = due
    world.timers[s].next = world.wheel[spoke]
    world.wheel[spoke] = s


@inlined
def _end_services(st: State, world: World, now: float) -> None:
    current = _bucket_of(world, now)
    for bucket in range(max(world.clock.bucket, current - len(world.wheel) + 1), current + 1):
        spoke = np.uint32(bucket & (len(world.wheel) - 1))
        s: Any = np.int64(world.wheel[spoke])
        world.wheel[spoke] = NOBODY
        while s >= 0:
            timer = world.timers[s]
            following = timer.next
            if timer.due <= now:
                events.release(st, s, timer.due)
                if st.tally.orders > 0:
                    _copy(st, world, timer.due)
            else:
                timer.next = world.wheel[spoke]
                world.wheel[spoke] = s
            s = following
    world.clock.bucket = current


@outlined
def _copy(st: State, world: World, now: float) -> None:
    """Carry out the engine's orders. Releasing a source may give rise to another."""
    while st.tally.orders > 0:
        st.tally.orders -= 1
        order = st.orders[st.tally.orders]
        source = order.source
        events.end_move(st, order.server, order.content, True)
        if source == NOBODY:
            world.clock.origin_copies += 1
        else:
            world.clock.peer_copies += 1
            events.release(st, source, now)


@outlined
def _sample(st: State, world: World) -> None:
    """Record Z as an arrival sees it, which for Poisson arrivals is its average over time."""
    world.clock.until_sample = _REQUESTS_PER_SAMPLE_AND_CONTENT * len(st.available) + 16
    world.clock.samples += 1
    for c in range(len(st.available)):
        world.available_sum[c] += st.available[c]
    largest = world.available_counts.shape[1] - 1
    for c in range(len(st.available) if largest >= 0 else 0):
        world.available_counts[c, min(st.available[c], largest)] += 1
