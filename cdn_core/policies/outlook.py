"""What a content stands to lose, and so what one more replica gains and each one is worth.

The mean-field chain turns its forecast into the chance that it finds no available holder. There,
each stream of its holders counts as a server. Gains and worths are requests saved in one *round*:
as many requests as the fleet has streams. That is also bytes saved for each byte stored.
"""

import math
from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.holders import holder_count, holder_of
from cdn_core.engine.memory import Memory, per_content, shared
from cdn_core.engine.slots import content_of
from cdn_core.engine.state import State
from cdn_core.model.recursion import with_one_more
from cdn_core.policies.congestion import Congestion, log_toll
from cdn_core.policies.demand import Demand, forecast, since_last_request

FEW_REPLICAS, BETWEEN_REQUESTS = 4, 0.5
"""A request outdates an appraisal if the content has few replicas, or it is so many rounds old."""
FRESH_FOR, FRESH_SHARE = 2.0, 0.5
"""Otherwise it lasts these rounds, or this share of the content's silence. Longer is faster."""
HOLDERS_SEEN = 8
"""The congestion of so many stands for that of all its holders."""
COLD = 0.01
"""A content whose load is under this share of θ does not itself fill its holders."""
WATCHED_REQUESTS, WATCHED_SERVICES, FIRST_SEEN = 20, 8, 8.0
"""Contents that share their holders find fewer available than the chain expects. That is watched
over so many requests and mean services, beginning with this many holders that were as expected."""
CROWDING = 0.75
"""A shortfall counts below this share of the expected. Higher heeds it sooner, and heeds noise."""
_NEGLIGIBLE = 1e-30


class Outlook(Memory):
    demand = shared(Demand)
    congestion = shared(Congestion)
    contents = per_content(
        stale_at=np.float64,
        stale_on_request_at=np.float64,
        rate=np.float64,  # Its requests in a round.
        lifetime=np.float64,  # The rounds for which that should hold.
        unavailable=np.float64,
        # How the logarithm of that follows a holder's toll: 1 for a cold content,
        # and less for one that fills its holders itself.
        response_up=np.float64,
        response_down=np.float64,
        worth=np.float64,  # Of a replica on a typical holder.
        stake=np.float64,  # Losses to expect each time that it runs out of available holders.
        seen=np.float32,  # The available holders that its recent requests found,
        expected=np.float32,  # and those that they should have.
    )


def on_request(st: State, own: Outlook, c: int) -> None:
    outlook, content = own.contents[c], st.contents[c]
    if outlook.stale_on_request_at <= own.demand.tally.clock:
        outlook.stale_at = 0
    if st.tally.large == 0 and content.replicas > FEW_REPLICAS:
        left = 1 - 1 / (WATCHED_REQUESTS + WATCHED_SERVICES * content.in_service)
        idle = content.replicas * max(1 - content.in_service / content.streams, 0.0)
        outlook.seen = left * outlook.seen + st.available[c]
        outlook.expected = left * outlook.expected + idle * own.congestion.tally.open


def on_loss(st: State, own: Outlook, c: int) -> None:
    own.contents[c].stale_at = 0


def on_stored(st: State, own: Outlook, r: int) -> None:
    own.contents[content_of(st, r)].stale_at = 0


def on_dropped(st: State, own: Outlook, r: int) -> None:
    outlook = own.contents[content_of(st, r)]
    outlook.stale_at, outlook.unavailable = 0, 1


@inlined
def outlook_of(st: State, own: Outlook, c: int) -> Any:
    if own.contents[c].stale_at <= own.demand.tally.clock:
        _appraise(st, own, c)
    return own.contents[c]


@inlined
def saving_on(st: State, own: Outlook, c: int, s: int) -> Any:
    """The share of its requests that a replica on `s` would save."""
    outlook = own.contents[c]
    return outlook.unavailable * -math.expm1(outlook.response_up * log_toll(st, own.congestion, s))


@inlined
def worth_on(st: State, own: Outlook, c: int, s: int) -> Any:
    outlook = outlook_of(st, own, c)
    if st.tally.large == 0 or st.contents[c].replicas == 1:
        return outlook.worth
    return _worth(outlook, log_toll(st, own.congestion, s))


@inlined
def _worth(outlook: Any, log_chance: float) -> Any:
    without = outlook.unavailable * math.exp(min(-outlook.response_down * log_chance, 80.0))
    return outlook.rate * (min(without, 1.0) - outlook.unavailable)


@outlined
def _appraise(st: State, own: Outlook, c: int) -> None:
    content, outlook, demand = st.contents[c], own.contents[c], own.demand.tally
    one_round, holders = max(st.tally.streams, 1), content.replicas + content.incoming
    share, lifetime = forecast(own.demand, c)
    outlook.rate, outlook.lifetime = share * one_round, lifetime / one_round
    fresh = max(FRESH_FOR * one_round, FRESH_SHARE * since_last_request(own.demand, c))
    outlook.stale_at = demand.clock + fresh
    outlook.stale_on_request_at = (
        demand.clock + (holders > FEW_REPLICAS) * BETWEEN_REQUESTS * one_round
    )

    load = share * demand.load * content.size / demand.mean_asked
    outlook.stake = load / max(holders, 1)
    log_busy = _log_busy(st, own, c)
    _set_unavailability(outlook, load, content.streams, log_busy)
    if holders <= 1:
        outlook.worth = outlook.rate * (1 - outlook.unavailable)
    else:
        outlook.worth = _worth(outlook, log_busy * content.streams / holders)


@inlined
def _log_busy(st: State, own: Outlook, c: int) -> Any:
    """Of the chance that a stream of its holders is busy."""
    congestion, outlook = own.congestion, own.contents[c]
    if st.tally.large == 0 or holder_count(st, c) == 0:
        usual, seen = congestion.tally.log_busy, outlook.seen + FIRST_SEEN
        room = seen / (CROWDING * (outlook.expected + FIRST_SEEN))
        return min(usual if room >= 1 else math.log1p(room * math.expm1(usual)), -1e-9)
    total, streams = 0.0, 0
    for i in range(min(holder_count(st, c), HOLDERS_SEEN)):
        s = holder_of(st, c, i).server
        total, streams = total + log_toll(st, congestion, s), streams + st.servers[s].streams
    return min(total / streams, -1e-9)


@inlined
def _set_unavailability(outlook: Any, load: float, streams: int, log_busy: float) -> None:
    theta = 1 / math.expm1(-log_busy)
    if load < COLD * theta:
        now = math.exp(streams * log_busy) if streams > 0 else 1.0
        outlook.response_up = outlook.response_down = 1.0
    else:
        fewer = _chain(load, max(streams - 1, 0), theta)
        now = with_one_more(fewer, load, streams - 1, theta) if streams > 0 else 1.0
        outlook.response_up = math.log(with_one_more(now, load, streams, theta) / now) / log_busy
        outlook.response_down = math.log(now / fewer) / log_busy
    # Among contents that are all but safe, the one with the most replicas can best spare one.
    outlook.unavailable = max(now, _NEGLIGIBLE / max(streams, 1))


@inlined
def _chain(load: float, streams: int, theta: float) -> float:
    """π(0) in the mean-field chain."""
    term = total = 1.0
    for z in range(streams):
        term *= (streams - z) / (load + (z + 1) * theta)
        total += term
        if total > 1 / _NEGLIGIBLE:
            return _NEGLIGIBLE / streams
        if term < 1e-3 * total:
            break
    return 1 / total
