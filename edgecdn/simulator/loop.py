"""The compiled event loop."""

from typing import Any

import numpy as np

from cdn_core.compiled.jit import compiled, outlined
from cdn_core.engine import events
from cdn_core.engine.holders import available_of
from cdn_core.engine.state import NOBODY, State
from edgecdn.simulator import agenda, churn, copies
from edgecdn.simulator.world import World

_REQUESTS_PER_SAMPLE_AND_CONTENT = 2


@compiled
def advance(st: State, world: World, times: Any, contents: Any, until: float) -> None:
    """Play these requests, which the agenda has planned, then let time run on to `until`."""
    clock, ended = world.clock, 0
    for i in range(len(times) + 1):
        now = times[i] if i < len(times) else until
        while True:
            entry = world.agenda[np.uint64(ended)]
            if entry.end >= now:
                break
            if clock.next_chore <= entry.end:
                _do_chores(st, world, entry.end)
            clock.ended = ended = ended + 1
            if entry.server != NOBODY:
                events.release(st, entry.server, entry.end)
                if st.tally.orders > 0:
                    _do_chores(st, world, entry.end)
        if clock.next_chore <= now:
            _do_chores(st, world, now)
        if i == len(times):
            return
        clock.until_sample -= 1
        if clock.until_sample < 0:
            _sample(st, world)
        c: Any = np.int64(np.uint32(contents[i]))
        s = events.request(st, c, now)
        if s != NOBODY:
            agenda.assign(world, i, s)
        if st.tally.orders > 0:
            _do_chores(st, world, now)


@outlined
def _do_chores(st: State, world: World, now: float) -> None:
    """All that is neither a request nor the end of one: copies, failures and returns."""
    clock = world.clock
    while True:
        next_copy = copies.work(st, world, min(now, clock.next_churn))
        if clock.next_churn > now:
            break
        churn.step(st, world)
    clock.next_chore = min(next_copy, clock.next_churn)


@outlined
def _sample(st: State, world: World) -> None:
    """Record Z as an arrival sees it, which for Poisson arrivals is its average over time."""
    world.clock.until_sample = _REQUESTS_PER_SAMPLE_AND_CONTENT * len(st.contents) + 16
    world.clock.samples += 1
    for c in range(len(st.contents)):
        world.available_sum[c] += available_of(st, c)
    largest = world.available_counts.shape[1] - 1
    for c in range(len(st.contents) if largest >= 0 else 0):
        world.available_counts[c, min(available_of(st, c), largest)] += 1
