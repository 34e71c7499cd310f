"""How often each server is full, and what it costs to take one of its streams.

A small server's contents tell that exactly, so it is measured here only where some are large.
Otherwise all servers count as equally often full.
"""

import math
from typing import Any, ClassVar

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.memory import Memory, kept, per_server, shared, single
from cdn_core.engine.state import State
from cdn_core.policies.recommended.demand_forecast import LOAD_SPAN, DemandForecast

AVERAGING_SPAN = 512
"""A server is judged by this many requests for each stream in the fleet. Less lets noise steer."""
REQUESTS_PER_VISIT = 4
"""Servers are looked at in turn."""
PRIOR_VISITS = 4
"""A new server is taken to be like the others, with the weight of this many visits."""
SPARE_STREAM_FACTOR = 0.3
"""Scales a/k below. Less evens the free streams out, and more spares those most needed."""
LEAST_FULL_SHARE = 1e-4
"""No server is trusted to be full less often."""


class Congestion(Memory):
    SAVED_NAMES: ClassVar = {"fleet": "tally"}

    demand = shared(DemandForecast)
    servers = per_server(
        log_congestion_cost=np.float64,
        log_risk=np.float64,  # Of taking its last free stream,
        log_relief=np.float64,  # and the change in that for each further free one.
        needed=np.float64,  # Bytes asked since the last visit that few others could have sent.
        captive=np.float64,  # The mean of that, as a share of all bytes.
        full=np.float64,
        busy=np.float64,
        congestion_cost=np.float64,  # The chance that a request for it is lost, or makes another be lost.
        visits=np.float64,
        visited_at=np.float64,
    )
    fleet = kept(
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
    fleet = own.fleet
    fleet.until_visit -= 1
    if fleet.until_visit > 0 or st.counters.servers == 0:
        return
    fleet.until_visit = REQUESTS_PER_VISIT
    span = min(own.demand.traffic.clock, LOAD_SPAN * max(st.counters.streams, 8))
    fleet.full += min(REQUESTS_PER_VISIT / span, 1) * (
        st.counters.full_servers / st.counters.servers - fleet.full
    )
    if own.demand.traffic.clock - own.demand.traffic.updated_at <= REQUESTS_PER_VISIT:
        _update_fleet(st, own)
    if st.counters.large_servers > 0:
        fleet.next_server = (fleet.next_server + 1) % len(st.servers)
        _visit(st, own, fleet.next_server)


@inlined
def log_congestion_cost(st: State, own: Congestion, s: int) -> Any:
    is_known = st.counters.large_servers > 0 and own.servers[s].visits > 0
    return own.servers[s].log_congestion_cost if is_known else own.fleet.log_full


@inlined
def log_risk(st: State, own: Congestion, s: int) -> Any:
    """Of the requests to expect to lose if a stream of `s` is taken for one service."""
    server = own.servers[s]
    return server.log_risk + (st.free[s] - 1) * server.log_relief


@outlined
def _update_fleet(st: State, own: Congestion) -> None:
    fleet, servers = own.fleet, st.counters.servers
    full = min(max(fleet.full, LEAST_FULL_SHARE), 1 - 0.5 / servers)
    busy = full ** (servers / st.counters.streams)
    # The paper's θ leaves out the share of a server's time that the content itself takes.
    fleet.theta = max(busy / (1 - busy) * (1 - servers / st.counters.slots), LEAST_FULL_SHARE)
    fleet.log_busy = -math.log1p(1 / fleet.theta)
    fleet.log_full = fleet.log_busy * st.counters.streams / servers
    fleet.open = -math.expm1(fleet.log_full)


@outlined
def _visit(st: State, own: Congestion, s: int) -> None:
    """In an Erlang system with a load a on k streams, taking one costs about (a/k)^free.

    Here a is the load that has nowhere else to go and, but for the last stream, part of the rest.
    """
    server, demand, streams = own.servers[s], own.demand.traffic, st.servers[s].streams
    elapsed, server.visited_at = demand.clock - server.visited_at, demand.clock
    if not st.servers[s].present or elapsed == 0:
        return
    if server.visits == 0:
        server.full, server.busy = own.fleet.full, st.counters.busy_streams / st.counters.streams
        server.congestion_cost = server.full
    server.visits += 1
    step = min(
        max(elapsed / (AVERAGING_SPAN * st.counters.streams), 1 / (server.visits + PRIOR_VISITS)),
        0.2,
    )
    server.full += step * ((st.free[s] == 0) - server.full)
    server.busy += step * (1 - st.free[s] / streams - server.busy)
    server.captive += step * (server.needed / (elapsed * demand.mean_asked) - server.captive)
    server.needed = 0.0
    captive = server.captive * demand.load / max(1 - server.full, 0.05) / streams
    server.congestion_cost += step * (min(captive, 1.0) ** st.free[s] - server.congestion_cost)
    server.log_congestion_cost = math.log(min(max(server.congestion_cost, LEAST_FULL_SHARE), 0.99))
    server.log_risk = math.log(min(max(captive, 1e-9), 1.0))
    server.log_relief = math.log(
        min(max(SPARE_STREAM_FACTOR * (captive + server.busy), 0.01), 0.98)
    )
