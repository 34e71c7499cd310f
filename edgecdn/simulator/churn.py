"""Servers that fail and return. These events have their own random stream."""

import math

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine import membership
from cdn_core.engine.random_numbers import random_below, uniform
from cdn_core.engine.state import NOBODY, State
from cdn_core.engine.streams import vacate
from edgecdn.simulator import copies, event_queue
from edgecdn.simulator.world import World


@outlined
def step(st: State, world: World) -> None:
    """Servers are visited at the faster of the two rates, and change at their own."""
    clock, servers = world.clock, len(world.group_of)
    fastest, now = max(clock.failure_rate, clock.return_rate), clock.next_churn
    st.request.now = now
    clock.next_churn -= math.log1p(-uniform(world.churn_rng)) / (fastest * servers)
    s, lot = random_below(world.churn_rng, servers), uniform(world.churn_rng) * fastest
    if not st.servers[s].present:
        if lot < clock.return_rate:
            membership.resume(st, s)
    elif lot < clock.failure_rate:
        copies.cut_off(st, world, s, now)
        _interrupt(st, world, s, now)
        membership.suspend(st, s)


@inlined
def _interrupt(st: State, world: World, s: int, now: float) -> None:
    """The viewers that `s` was serving have to finish at the data center, which are losses."""
    clock, group = world.clock, world.groups[world.group_of[s]]
    for place in range(clock.ended, clock.entries):
        service = world.services[place]
        if st.free[s] == st.servers[s].streams:
            return
        if service.server == s:
            service.server = NOBODY
            vacate(st, s, event_queue.content_in(service))
            group.stream_time -= service.end - now
            if service.content >= 0:
                # Only in a fleet does the time that is left tell the bytes that are.
                per_byte = clock.service_per_byte
                rest = (service.end - now) / per_byte if per_byte else world.sizes[service.content]
                st.contents[service.content].losses += 1
                world.measured.interrupted += 1
                world.measured.origin_bytes += rest
                world.measured.lost_bytes += rest
                group.bytes -= rest
