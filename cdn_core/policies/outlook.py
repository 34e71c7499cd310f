"""What a content stands to lose, and so what one more replica gains and each one is worth.

The mean-field chain turns its forecast into the chance that it finds no available holder. There,
each stream of its holders counts as a server. Gains and worths are requests saved in one *round*:
as many requests as the fleet has streams. That is also bytes saved for each byte stored.
"""

import math
from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.holders import listed, listed_holder
from cdn_core.engine.memory import Memory, per_content, shared
from cdn_core.engine.state import State
from cdn_core.model.recursion import with_one_more
from cdn_core.policies.congestion import Congestion, log_full
from cdn_core.policies.demand import Demand, forecast, since_last_request

FRESH_FOR = 0.25
"""An appraisal lasts this many rounds, or this share of the time since its last request."""
FEW_REPLICAS = 4
"""A content with no more is appraised at each request, since each tells much about it."""
HOLDERS_SEEN = 8
"""The congestion of so many stands for that of all its holders."""
HANDICAP_SPAN, LOSSES_PER_HALVING = 512, 25
"""A content that loses more than predicted counts as having fewer replicas: a 25th fewer for each
such loss, but at most one. That is forgotten over so many rounds."""
_NEGLIGIBLE = 1e-30


class Outlook(Memory):
    demand = shared(Demand)
    congestion = shared(Congestion)
    contents = per_content(
        appraised_at=np.float64,
        stale_at=np.float64,
        rate=np.float32,  # Its requests in a round.
        lifetime=np.float32,  # The rounds for which that should hold.
        unavailable=np.float32,
        # How the logarithm of that follows the holders' chances of being full: 1 for a cold
        # content, and less for one that fills them itself.
        response_up=np.float32,
        response_down=np.float32,
        worth=np.float32,  # Of a replica on a typical holder.
        stake=np.float32,  # Losses to expect each time that it runs out of available holders.
        handicap=np.float32,
    )


def on_request(st: State, own: Outlook, c: int) -> None:
    if st.contents[c].replicas <= FEW_REPLICAS:
        own.contents[c].stale_at = 0


def on_loss(st: State, own: Outlook, c: int) -> None:
    own.contents[c].handicap += _handicap_per_loss(st.contents[c].replicas)
    own.contents[c].stale_at = 0


def on_stored(st: State, own: Outlook, r: int) -> None:
    own.contents[st.replicas[r].content].stale_at = 0


def on_dropped(st: State, own: Outlook, r: int) -> None:
    own.contents[st.replicas[r].content].stale_at = 0


@inlined
def outlook_of(st: State, own: Outlook, c: int) -> Any:
    if own.contents[c].stale_at <= own.demand.tally.clock:
        appraise(st, own, c)
    return own.contents[c]


@inlined
def saving_on(st: State, own: Outlook, c: int, s: int) -> Any:
    """The share of its requests that a replica on `s` would save."""
    outlook = own.contents[c]
    return outlook.unavailable * -math.expm1(outlook.response_up * log_full(st, own.congestion, s))


@inlined
def worth_on(st: State, own: Outlook, c: int, s: int) -> Any:
    outlook = outlook_of(st, own, c)
    if st.tally.large == 0 or st.contents[c].replicas == 1:
        return np.float64(outlook.worth)
    return _worth(outlook, log_full(st, own.congestion, s))


@inlined
def _worth(outlook: Any, log_chance: float) -> Any:
    unavailable = np.float64(outlook.unavailable)
    without = min(unavailable * math.exp(min(-outlook.response_down * log_chance, 80.0)), 1.0)
    return outlook.rate * (without - unavailable)


@outlined
def appraise(st: State, own: Outlook, c: int) -> None:
    content, outlook, demand = st.contents[c], own.contents[c], own.demand.tally
    one_round, holders = max(st.tally.streams, 1), content.replicas + content.incoming
    _settle_handicap(outlook, content.replicas, (demand.clock - outlook.appraised_at) / one_round)
    share, lifetime = forecast(own.demand, c)
    outlook.rate, outlook.lifetime = share * one_round, lifetime / one_round
    outlook.appraised_at = demand.clock
    outlook.stale_at = demand.clock + FRESH_FOR * max(one_round, since_last_request(own.demand, c))

    load = share * demand.load * content.size / demand.mean_asked
    outlook.stake = load / max(holders, 1)
    streams = content.streams - int(outlook.handicap * content.streams / max(holders, 1))
    log_busy, theta = _background(st, own.congestion, c)
    fewer = _unavailability(load, max(streams - 1, 0), theta)
    now = with_one_more(fewer, load, streams - 1, theta) if streams > 0 else 1.0
    outlook.unavailable = max(now, _NEGLIGIBLE / max(streams, 1))
    outlook.response_up = math.log(with_one_more(now, load, streams, theta) / now) / log_busy
    outlook.response_down = math.log(now / fewer) / log_busy
    if holders <= 1:
        outlook.worth = outlook.rate * (1 - now)
    else:
        outlook.worth = _worth(outlook, log_busy * content.streams / holders)


@inlined
def _background(st: State, congestion: Congestion, c: int) -> tuple[Any, Any]:
    """The logarithm of the chance that a stream of its holders is busy, and the odds of that."""
    if st.tally.large == 0 or listed(st, c) == 0:
        return min(congestion.tally.log_busy, -1e-9), congestion.tally.theta
    total, streams = 0.0, 0
    for i in range(min(listed(st, c), HOLDERS_SEEN)):
        s = listed_holder(st, c, i).server
        total, streams = total + log_full(st, congestion, s), streams + st.servers[s].streams
    log_busy = min(total / streams, -1e-9)
    return log_busy, 1 / math.expm1(-log_busy)


@inlined
def _handicap_per_loss(replicas: int) -> float:
    return min(replicas / LOSSES_PER_HALVING, 1.0)


@inlined
def _settle_handicap(outlook: Any, replicas: int, rounds: float) -> None:
    """Losses raise it and predicted ones lower it, until the model agrees with what is seen.

    That catches what the mean field cannot, such as hot contents that share their holders.
    """
    kept = outlook.handicap * max(1 - rounds / HANDICAP_SPAN, 0.0)
    predicted = outlook.rate * outlook.unavailable * rounds * _handicap_per_loss(replicas)
    outlook.handicap = min(max(kept - predicted, 0.0), replicas / 2)


@inlined
def _unavailability(load: float, streams: int, theta: float) -> float:
    """π(0) in the mean-field chain."""
    if load < 0.01 * theta:
        return max(math.exp(-streams * math.log1p(1 / theta)), _NEGLIGIBLE / max(streams, 1))
    term = total = 1.0
    for z in range(streams):
        term *= (streams - z) / (load + (z + 1) * theta + 1e-9)
        total += term
        if total > 1 / _NEGLIGIBLE:
            return _NEGLIGIBLE / streams
        if term < 1e-3 * total:
            break
    return 1 / total
