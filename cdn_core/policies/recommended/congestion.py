"""Measuring how often each server is full, and what it costs to take one of its streams.

The servers are visited in turn, and each visit updates that server's running means. Its *congestion
cost* is the chance that a request sent to it is lost, or makes another request be lost. Its *risk*
is the number of requests to expect to lose if one of its streams is taken for one service. Its
*local cost* is like its congestion cost, but for a request that must then leave its zone.

A small server's contents tell its risk exactly, so servers are visited only where some are large.
Otherwise all servers count as equally often full, and only the fleet's mean is measured.
"""

import math
from typing import Any, ClassVar

import numpy as np

from cdn_core.compiled.bundle import lengthen
from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.memory import Memory, kept, per_server, shared, single, table
from cdn_core.engine.state import OPEN, State
from cdn_core.policies.recommended.demand_forecast import DemandForecast, load_span
from cdn_core.scenario.policy import Policy

AVERAGING_SPAN = 512
"""A server is judged over this many rounds. Fewer follow a change sooner, and let noise steer."""
REQUESTS_PER_VISIT = 4
"""One server is visited in this many requests. Fewer measure more exactly, and cost more."""
PRIOR_VISITS = 4
"""A new server is taken to be like the others, with the weight of this many visits. More steady its
first estimates, and hide a difference for longer.
"""
CONTEST_EXPONENT = 6
"""Requests that have other holders count against a server's spare streams, by its busy share to
this power. Less keeps more streams free on every server, and more spares only those most needed.
"""
LEAST_FULL_SHARE = 1e-4
"""No server is trusted to be full less often than this. Less lets a single replica on an idle
server count as safer.
"""


class Congestion(Memory):
    SAVED_NAMES: ClassVar = {"fleet": "tally"}

    demand = shared(DemandForecast)
    servers = per_server(
        log_congestion_cost=np.float64,
        log_risk=np.float64,  # The risk of taking its last free stream.
        log_relief=np.float64,  # The factor on that risk for each further free stream.
        needed=np.float64,  # Bytes asked since the last visit that few others could have sent.
        captive=np.float64,  # The mean of `needed`, as a share of all bytes.
        full=np.float64,  # The share of the time for which it is full.
        busy=np.float64,  # The mean share of its streams that are busy.
        congestion_cost=np.float64,
        # These are `needed`, `captive` and `congestion_cost` among the holders of its own zone.
        needed_locally=np.float64,
        captive_locally=np.float64,
        local_cost=np.float64,
        visits=np.float64,
        visited_at=np.float64,
    )
    zones = table(np.float64)
    """The mean share of each zone's servers that are full, as that zone's requests find it."""
    fleet = kept(
        single(
            until_visit=np.int64,
            next_server=np.int64,
            full=np.float64,  # The mean share of the servers that are full.
            log_full=np.float64,  # The chance that other contents keep a given holder full.
            open=np.float64,  # One minus that chance.
            log_busy=np.float64,  # The same chance for one stream, as if streams were independent.
            theta=np.float64,  # The odds that a stream is busy, which is the paper's θ.
        )
    )


def start(st: State, own: Congestion, policy: Policy) -> None:
    lengthen(own, "zones", len(st.zones))


def on_request(st: State, own: Congestion, c: int) -> None:
    if st.config.is_zoned:
        _visit_zone(st, own, st.request.zone)
    fleet = own.fleet
    fleet.until_visit -= 1
    if fleet.until_visit > 0 or st.counters.servers == 0:
        return
    fleet.until_visit = REQUESTS_PER_VISIT
    fleet.full += min(REQUESTS_PER_VISIT / load_span(st, own.demand), 1) * (
        st.counters.full_servers / st.counters.servers - fleet.full
    )
    if own.demand.traffic.clock - own.demand.traffic.updated_at <= REQUESTS_PER_VISIT:
        _update_fleet(st, own)
    if st.counters.large_servers > 0:
        fleet.next_server = (fleet.next_server + 1) % len(st.servers)
        _visit(st, own, fleet.next_server)


@inlined
def log_congestion_cost(st: State, own: Congestion, s: int) -> Any:
    """Return the logarithm of the congestion cost of `s`, or the fleet's if `s` is not measured."""
    is_known = st.counters.large_servers > 0 and own.servers[s].visits > 0
    return own.servers[s].log_congestion_cost if is_known else own.fleet.log_full


@inlined
def log_local_cost(st: State, own: Congestion, s: int) -> Any:
    """Return the logarithm of the local cost of `s`, or its zone's if `s` is not measured."""
    is_known = st.counters.large_servers > 0 and own.servers[s].visits > 0
    cost = own.servers[s].local_cost if is_known else own.zones[st.servers[s].zone]
    return math.log(min(max(cost, LEAST_FULL_SHARE), 0.99))


@inlined
def log_risk(st: State, own: Congestion, s: int) -> Any:
    """Return the logarithm of the losses to expect if a stream of `s` is taken for one service."""
    server = own.servers[s]
    return server.log_risk + (st.free[s] - 1) * server.log_relief


@inlined
def forget_congestion(st: State, own: Congestion) -> None:
    """Treat every server as new, and the fleet as no fuller than it is now."""
    for server in own.servers:
        server.visits = server.captive = server.needed = 0.0
        server.captive_locally = server.needed_locally = 0.0
        server.visited_at = own.demand.traffic.clock
    for z in range(len(own.zones)):
        own.zones[z] = 0.0
    if st.counters.servers > 0:
        own.fleet.full = st.counters.full_servers / st.counters.servers
        _update_fleet(st, own)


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
def _visit_zone(st: State, own: Congestion, z: int) -> None:
    servers = st.zones[z].servers
    if servers > 0:
        step = min(st.counters.servers / servers / load_span(st, own.demand), 1)
        own.zones[z] += step * (1 - st.list_lengths[z, OPEN] / servers - own.zones[z])


@outlined
def _visit(st: State, own: Congestion, s: int) -> None:
    """Update the estimates for `s` from its present state.

    In an Erlang system with a load a on k streams, taking a stream costs about (a/k)^free. For the
    last free stream, a is the load that has nowhere else to go. For the others it includes part of
    the remaining load, and nearly all of it on a server that is nearly always busy. A server of
    many streams therefore keeps several for the contents that only it stores.
    """
    server, demand, streams = own.servers[s], own.demand.traffic, st.servers[s].streams
    elapsed, server.visited_at = demand.clock - server.visited_at, demand.clock
    if not st.servers[s].present or elapsed == 0:
        return
    if server.visits == 0:
        server.full, server.busy = own.fleet.full, st.counters.busy_streams / st.counters.streams
        server.congestion_cost = server.local_cost = server.full
    server.visits += 1
    step = min(
        max(elapsed / (AVERAGING_SPAN * st.counters.streams), 1 / (server.visits + PRIOR_VISITS)),
        0.2,
    )
    server.full += step * ((st.free[s] == 0) - server.full)
    server.busy += step * (1 - st.free[s] / streams - server.busy)
    server.captive += step * (server.needed / (elapsed * demand.mean_asked) - server.captive)
    server.needed = 0.0
    if st.config.is_zoned:
        needed, server.needed_locally = server.needed_locally / (elapsed * demand.mean_asked), 0.0
        server.captive_locally += step * (needed - server.captive_locally)
        captive = _load_per_stream(st, own, s, server.captive_locally)
        server.local_cost += step * (captive ** st.free[s] - server.local_cost)
    captive = _load_per_stream(st, own, s, server.captive)
    server.congestion_cost += step * (captive ** st.free[s] - server.congestion_cost)
    server.log_congestion_cost = math.log(min(max(server.congestion_cost, LEAST_FULL_SHARE), 0.99))
    server.log_risk = math.log(max(captive, 1e-9))
    relief = captive + (1 - captive) * server.busy**CONTEST_EXPONENT
    server.log_relief = math.log(min(max(relief, 0.01), 0.98))


@inlined
def _load_per_stream(st: State, own: Congestion, s: int, share: float) -> Any:
    """Turn a share of all bytes, which `s` was offered while it was open, into a load on it."""
    open_share = max(1 - own.servers[s].full, 0.05)
    return min(share * own.demand.traffic.load / open_share / st.servers[s].streams, 1.0)
