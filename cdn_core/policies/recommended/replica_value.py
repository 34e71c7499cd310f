"""Estimating the requests that one more replica would save, and those that each replica saves now.

The mean-field chain turns a content's forecast into the chance that a request finds no available
holder. In that chain, each stream of the content's holders counts as one server. A replica is worth
the requests that it saves in one round, which is also the bytes that it saves for each byte stored.

The result for one content is its *appraisal*. It is cached, and computed again when it has grown
old or the content's replicas have changed. It counts only the holders that may serve every viewer,
and `zone_value` adds what the zones change.
"""

import math
from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.holders import holder_count, holder_of
from cdn_core.engine.memory import Memory, per_content, shared
from cdn_core.engine.slots import claimant_count, claimant_of, content_of
from cdn_core.engine.state import State
from cdn_core.model.recursion import with_one_more
from cdn_core.policies.recommended.congestion import Congestion, log_congestion_cost
from cdn_core.policies.recommended.demand_forecast import (
    DemandForecast,
    forecast,
    since_last_request,
)
from cdn_core.policies.recommended.server_speed import SPEED_WORTH, ServerSpeeds, is_fastest_for
from cdn_core.policies.recommended.zone_demand import ZoneDemand

FEW_REPLICAS = 4
"""Every request outdates the appraisal of a content with at most this many replicas. A higher
limit keeps more appraisals exact, and is slower."""
FRESH_ROUNDS_ON_REQUEST = 0.5
"""For other contents, a request outdates an appraisal that is this many rounds old. More is
faster, and notices a crowd later."""
FRESH_SERVICES = 2.0
"""Without a request, an appraisal lasts at least this many mean services. More is faster, and
staler. They are not counted in rounds, or idle streams would hide how recent a request is."""
FRESH_SHARE_OF_SILENCE = 0.5
"""It also lasts this share of the time since the content's last request. More is faster, and
overvalues contents whose demand has ended."""
HOLDERS_SAMPLED = 8
"""The congestion of this many holders stands for that of all. More are more exact, and slower."""
COLD_LOAD = 0.01
"""A content whose load is under this share of θ is assumed not to fill its holders itself, which
spares solving the chain. More is faster, and less exact."""
CROWDING_REQUESTS = 20
"""Contents that share their holders find fewer available than the chain expects. That shortfall is
averaged over at least this many requests. More are steadier, and notice it later."""
CROWDING_SERVICES = 8
"""The average spans this many mean services on top, because close requests see the same state."""
CROWDING_PRIOR = 8.0
"""The average includes this many holders that were as expected. More damp a false alarm."""
CROWDING_THRESHOLD = 0.75
"""A shortfall counts below this share of the expected. More heeds it sooner, and heeds noise."""
_NEGLIGIBLE = 1e-30


class ReplicaValues(Memory):
    demand = shared(DemandForecast)
    congestion = shared(Congestion)
    speeds = shared(ServerSpeeds)
    tastes = shared(ZoneDemand)
    contents = per_content(
        stale_at=np.float64,
        stale_on_request_at=np.float64,
        rate=np.float64,  # Its requests in a round.
        lifetime=np.float64,  # The rounds for which that rate should hold.
        unavailable=np.float64,  # The chance that a request finds no available holder.
        # How the logarithm of that chance follows the congestion cost of a holder that is added
        # or removed. It is 1 for a cold content, and less for one that fills its holders itself.
        response_up=np.float64,
        response_down=np.float64,
        worth=np.float64,  # The requests a round that a replica on a typical holder saves.
        expected_losses=np.float64,  # The losses each time that it runs out of available holders.
        seen=np.float32,  # The available holders that its recent requests found.
        expected=np.float32,  # The available holders that they should have found.
    )


def on_request(st: State, own: ReplicaValues, c: int) -> None:
    appraisal, content = own.contents[c], st.contents[c]
    if appraisal.stale_on_request_at <= own.demand.traffic.clock:
        appraisal.stale_at = 0
    if st.counters.large_servers == 0 and content.replicas > FEW_REPLICAS:
        left = 1 - 1 / (CROWDING_REQUESTS + CROWDING_SERVICES * content.in_service)
        idle = content.replicas * max(1 - content.in_service / content.streams, 0.0)
        appraisal.seen = left * appraisal.seen + st.available[c]
        appraisal.expected = left * appraisal.expected + idle * own.congestion.fleet.open


def on_loss(st: State, own: ReplicaValues, c: int) -> None:
    own.contents[c].stale_at = 0


def on_stored(st: State, own: ReplicaValues, r: int) -> None:
    own.contents[content_of(st, r)].stale_at = 0


def on_dropped(st: State, own: ReplicaValues, r: int) -> None:
    appraisal = own.contents[content_of(st, r)]
    appraisal.stale_at, appraisal.unavailable = 0, 1


@inlined
def appraisal_of(st: State, own: ReplicaValues, c: int) -> Any:
    """Return the appraisal of `c`, after renewing it if it is stale."""
    if own.contents[c].stale_at <= own.demand.traffic.clock:
        _appraise(st, own, c)
    return own.contents[c]


@inlined
def fleet_saving_on(st: State, own: ReplicaValues, c: int, s: int) -> Any:
    """Return the share of the requests for `c` that a new replica on `s` would save.

    This uses the last appraisal, so call `appraisal_of` first.
    """
    appraisal = own.contents[c]
    return appraisal.unavailable * -math.expm1(
        appraisal.response_up * log_congestion_cost(st, own.congestion, s)
    )


@inlined
def fleet_worth_on(st: State, own: ReplicaValues, c: int, s: int) -> Any:
    """Return the requests a round that would be lost if `s` gave up its replica of `c`."""
    appraisal = appraisal_of(st, own, c)
    if st.counters.large_servers == 0 or st.contents[c].replicas == 1:
        return appraisal.worth
    return _worth(appraisal, log_congestion_cost(st, own.congestion, s))


@inlined
def speed_worth_on(st: State, own: ReplicaValues, c: int, s: int) -> Any:
    """Return what the speed of `s` adds to the worth of a replica of `c`, for each request."""
    return (
        SPEED_WORTH if own.speeds.fleet.is_mixed and is_fastest_for(st, own.speeds, c, s) else 0.0
    )


@inlined
def load_of(st: State, own: ReplicaValues, c: int) -> Any:
    """Return the streams that the requests for `c` would keep busy, by its last appraisal."""
    share, demand = own.contents[c].rate / max(st.counters.streams, 1), own.demand.traffic
    return share * demand.load * st.contents[c].size / demand.mean_asked


@inlined
def unavailability(load: float, streams: int, log_full: float) -> float:
    """Return the chance that a request finds none of some holders available.

    They have `streams` in all, and other contents keep them all full with the chance e^`log_full`.
    """
    if streams == 0:
        return 1.0
    theta = 1 / math.expm1(-log_full / streams)
    return math.exp(log_full) if load < COLD_LOAD * theta else _chain(load, streams, theta)


@inlined
def _worth(appraisal: Any, log_chance: float) -> Any:
    without = appraisal.unavailable * math.exp(min(-appraisal.response_down * log_chance, 80.0))
    return appraisal.rate * (min(without, 1.0) - appraisal.unavailable)


@outlined
def _appraise(st: State, own: ReplicaValues, c: int) -> None:
    content, appraisal, demand = st.contents[c], own.contents[c], own.demand.traffic
    one_round, holders = max(st.counters.streams, 1), content.replicas + content.incoming
    share, lifetime = forecast(own.demand, c)
    appraisal.rate, appraisal.lifetime = share * one_round, lifetime / one_round
    fresh = max(
        FRESH_SERVICES * demand.load, FRESH_SHARE_OF_SILENCE * since_last_request(own.demand, c)
    )
    appraisal.stale_at = demand.clock + max(fresh, 1.0)
    appraisal.stale_on_request_at = (
        demand.clock + (holders > FEW_REPLICAS) * FRESH_ROUNDS_ON_REQUEST * one_round
    )

    load = share * demand.load * content.size / demand.mean_asked
    appraisal.expected_losses = load / max(holders, 1)
    log_busy, streams = _log_busy(st, own, c), content.streams
    if st.config.has_exclusive_servers:
        holders, streams = _public_holders(st, c)
    _set_unavailability(appraisal, load, streams, log_busy)
    if holders <= 1:
        appraisal.worth = appraisal.rate * (1 - appraisal.unavailable)
    else:
        appraisal.worth = _worth(appraisal, log_busy * streams / holders)


@outlined
def _public_holders(st: State, c: int) -> tuple[Any, Any]:
    """Count the servers outside exclusive zones that store or await `c`, and their streams."""
    holders = streams = 0
    for i in range(claimant_count(st, c)):
        server = st.servers[claimant_of(st, c, i)]
        if not st.zones[server.zone].is_exclusive:
            holders, streams = holders + 1, streams + server.streams
    return holders, streams


@inlined
def _log_busy(st: State, own: ReplicaValues, c: int) -> Any:
    """Return the logarithm of the chance that other contents keep a stream of a holder of `c`
    busy.
    """
    congestion, appraisal = own.congestion, own.contents[c]
    if st.counters.large_servers == 0 or holder_count(st, c) == 0:
        usual, seen = congestion.fleet.log_busy, appraisal.seen + CROWDING_PRIOR
        room = seen / (CROWDING_THRESHOLD * (appraisal.expected + CROWDING_PRIOR))
        return min(usual if room >= 1 else math.log1p(room * math.expm1(usual)), -1e-9)
    total, streams = 0.0, 0
    for i in range(min(holder_count(st, c), HOLDERS_SAMPLED)):
        s = holder_of(st, c, i).server
        total, streams = (
            total + log_congestion_cost(st, congestion, s),
            streams + st.servers[s].streams,
        )
    return min(total / streams, -1e-9)


@inlined
def _set_unavailability(appraisal: Any, load: float, streams: int, log_busy: float) -> None:
    theta = 1 / math.expm1(-log_busy)
    if load < COLD_LOAD * theta:
        now = math.exp(streams * log_busy) if streams > 0 else 1.0
        appraisal.response_up = appraisal.response_down = 1.0
    else:
        fewer = _chain(load, max(streams - 1, 0), theta)
        now = with_one_more(fewer, load, streams - 1, theta) if streams > 0 else 1.0
        appraisal.response_up = math.log(with_one_more(now, load, streams, theta) / now) / log_busy
        appraisal.response_down = math.log(now / fewer) / log_busy
    # Among contents that are all but safe, the one with the most replicas can best spare one.
    appraisal.unavailable = max(now, _NEGLIGIBLE / max(streams, 1))


@inlined
def _chain(load: float, streams: int, theta: float) -> float:
    """Return π(0) of the mean-field chain, which is the chance that no holder is available."""
    term = total = 1.0
    for z in range(streams):
        term *= (streams - z) / (load + (z + 1) * theta)
        total += term
        if total > 1 / _NEGLIGIBLE:
            return _NEGLIGIBLE / streams
        if term < 1e-3 * total:
            break
    return 1 / total
