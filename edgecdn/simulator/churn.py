"""Servers that fail and return. These events have their own random stream."""

import math

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine import events
from cdn_core.engine.chance import below, uniform
from cdn_core.engine.holders import content_in
from cdn_core.engine.state import NOBODY, State
from edgecdn.simulator import agenda, copies
from edgecdn.simulator.world import World


@outlined
def step(st: State, world: World) -> None:
    """Servers are visited at the faster of the two rates, and change at their own."""
    clock, servers = world.clock, len(world.shelved)
    fastest = max(clock.failure_rate, clock.return_rate)
    clock.next_churn -= math.log1p(-uniform(clock)) / (fastest * servers)
    s, lot = below(clock, servers), uniform(clock) * fastest
    if not st.servers[s].present:
        if lot < clock.return_rate:
            events.join(st, s, world.shelved[s])
    elif lot < clock.failure_rate:
        _fail(st, world, s)


@inlined
def _fail(st: State, world: World, s: int) -> None:
    """The viewer that `s` was serving has to finish at the data center, which is a loss."""
    server = st.servers[s]
    if server.serving >= 0:
        agenda.cancel(world, s)
        st.contents[server.serving].losses += 1
        world.clock.interrupted += 1
    for k in range(world.shelved.shape[1]):
        world.shelved[s, k] = content_in(st, s, k) if k < server.filled else NOBODY
    copies.cut_off(st, world, s)
    events.leave(st, s)
