"""Servers that fail and return.

These events have their own generator, so every policy meets the same failures.
"""

import math

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine import membership
from cdn_core.engine.random_numbers import random_below, uniform
from cdn_core.engine.state import NOBODY, State
from cdn_core.engine.streams import vacate
from edgecdn.simulator import copies, event_queue, responses
from edgecdn.simulator.origin_meter import charge
from edgecdn.simulator.world import World


@outlined
def step(st: State, world: World) -> None:
    """Visit a random server, which may fail or return, and set the time of the next visit.

    Each server is visited at the higher of the failure rate and the return rate. A visit then takes
    effect with the probability that gives the change its own rate.
    """
    clock, servers = world.clock, len(world.group_of)
    fastest, now = max(clock.failure_rate, clock.return_rate), clock.next_churn
    st.request.now = now
    clock.next_churn -= math.log1p(-uniform(world.churn_rng)) / (fastest * servers)
    s, drawn = random_below(world.churn_rng, servers), uniform(world.churn_rng) * fastest
    if not st.servers[s].present:
        if drawn < clock.return_rate:
            membership.resume(st, s)
    elif drawn < clock.failure_rate:
        copies.cut_off(st, world, s, now)
        responses.interrupt(st, world, s, now)
        _interrupt(st, world, s, now)
        membership.suspend(st, s)


@inlined
def _interrupt(st: State, world: World, s: int, now: float) -> None:
    """End the services of `s`. Their viewers finish at the data center, which counts as a loss."""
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
                # In a fleet, the time left gives the bytes left. Otherwise all of them count.
                per_byte = clock.service_per_byte
                rest = (service.end - now) / per_byte if per_byte else world.sizes[service.content]
                st.contents[service.content].losses += 1
                world.measured.interrupted += 1
                charge(world, world.meter.clock.latest, rest)
                world.measured.lost_bytes += rest
                group.bytes -= rest
