"""How often each server is full, and what it costs to take one of its streams.

A small server's contents tell that exactly, so it is measured here only where some are large.
Otherwise all servers count as equally often full.
"""

import math
from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.memory import Memory, kept, per_server, shared, single
from cdn_core.engine.state import State
from cdn_core.policies.demand import LOAD_SPAN, Demand

SPAN = 512
"""A server is judged by this many requests for each stream in the fleet. Less lets noise steer."""
REQUESTS_PER_VISIT = 4
"""Servers are looked at in turn."""
FIRST_VISITS = 4
"""A new server is taken to be like the others, with the weight of this many visits."""
RELIEF = 0.3
"""Scales a/k below. Less evens the free streams out, and more spares those most needed."""
RARELY = 1e-4
"""No server is trusted to be full less often."""


class Congestion(Memory):
    demand = shared(Demand)
    servers = per_server(
        log_toll=np.float64,
        log_risk=np.float64,  # Of taking its last free stream,
        log_relief=np.float64,  # and the change in that for each further free one.
        needed=np.float64,  # Bytes asked since the last visit that few others could have sent.
        captive=np.float64,  # The mean of that, as a share of all bytes.
        full=np.float64,
        busy=np.float64,
        toll=np.float64,  # The chance that a request for it is lost, or makes another be lost.
        visits=np.float64,
        visited_at=np.float64,
    )
    tally = kept(
        single(
            until_visit=np.int64,
            next_server=np.int64,
            full=np.float64,  # The mean share of servers that are.
            log_full=np.float64,  # For reasons other than one of their contents,
            open=np.float64,  # and the share that are not.
            log_busy=np.float64,  # That, for each stream, as if they were busy independently,
            theta=np.float64,  # and its odds.
        )
    )


def on_request(st: State, own: Congestion, c: int) -> None:
    tally = own.tally
    tally.until_visit -= 1
    if tally.until_visit > 0 or st.tally.servers == 0:
        return
    tally.until_visit = REQUESTS_PER_VISIT
    span = min(own.demand.tally.clock, LOAD_SPAN * max(st.tally.streams, 8))
    tally.full += min(REQUESTS_PER_VISIT / span, 1) * (
        st.tally.full / st.tally.servers - tally.full
    )
    if own.demand.tally.clock - own.demand.tally.updated_at <= REQUESTS_PER_VISIT:
        _sum_up(st, own)
    if st.tally.large > 0:
        tally.next_server = (tally.next_server + 1) % len(st.servers)
        _visit(st, own, tally.next_server)


@inlined
def log_toll(st: State, own: Congestion, s: int) -> Any:
    is_known = st.tally.large > 0 and own.servers[s].visits > 0
    return own.servers[s].log_toll if is_known else own.tally.log_full


@inlined
def log_risk(st: State, own: Congestion, s: int) -> Any:
    """Of the requests to expect to lose if a stream of `s` is taken for one service."""
    server = own.servers[s]
    return server.log_risk + (st.free[s] - 1) * server.log_relief


@outlined
def _sum_up(st: State, own: Congestion) -> None:
    tally, servers = own.tally, st.tally.servers
    full = min(max(tally.full, RARELY), 1 - 0.5 / servers)
    busy = full ** (servers / st.tally.streams)
    # The paper's θ leaves out the share of a server's time that the content itself takes.
    tally.theta = max(busy / (1 - busy) * (1 - servers / st.tally.slots), RARELY)
    tally.log_busy = -math.log1p(1 / tally.theta)
    tally.log_full = tally.log_busy * st.tally.streams / servers
    tally.open = -math.expm1(tally.log_full)


@outlined
def _visit(st: State, own: Congestion, s: int) -> None:
    """In an Erlang system with a load a on k streams, taking one costs about (a/k)^free.

    Here a is the load that has nowhere else to go and, but for the last stream, part of the rest.
    """
    server, demand, streams = own.servers[s], own.demand.tally, st.servers[s].streams
    elapsed, server.visited_at = demand.clock - server.visited_at, demand.clock
    if not st.servers[s].present or elapsed == 0:
        return
    if server.visits == 0:
        server.full, server.busy = own.tally.full, st.tally.busy / st.tally.streams
        server.toll = server.full
    server.visits += 1
    step = min(max(elapsed / (SPAN * st.tally.streams), 1 / (server.visits + FIRST_VISITS)), 0.2)
    server.full += step * ((st.free[s] == 0) - server.full)
    server.busy += step * (1 - st.free[s] / streams - server.busy)
    server.captive += step * (server.needed / (elapsed * demand.mean_asked) - server.captive)
    server.needed = 0.0
    captive = server.captive * demand.load / max(1 - server.full, 0.05) / streams
    server.toll += step * (min(captive, 1.0) ** st.free[s] - server.toll)
    server.log_toll = math.log(min(max(server.toll, RARELY), 0.99))
    server.log_risk = math.log(min(max(captive, 1e-9), 1.0))
    server.log_relief = math.log(min(max(RELIEF * (captive + server.busy), 0.01), 0.98))
