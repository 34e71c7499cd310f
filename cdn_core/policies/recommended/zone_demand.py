"""Estimating each zone's share of the requests for each content, which is the zone's taste.

A zone's recent requests for a content are counted, and so are everyone's. The estimate is their
ratio, after adding some imagined requests that are spread as the zones' traffic is as a whole. So a
content that has been seen little is taken to be liked equally everywhere. How many requests to
imagine is learnt, by following the gradient of the chance that was given to each request's zone.
That is the concentration of a Dirichlet prior: it rises if the zones like the same contents, and
falls if they do not.

Most zones never ask for most contents. So the counts of the pairs are in a hash table whose length
follows the fleet's storage, and in which a new pair replaces the smallest count of a few.

Counts fade with all requests, and a content's counts also with that content's own requests, so a
popular content's shares follow a change sooner. A count is stored as a *level*: its logarithm plus
all the fading so far. A level therefore changes only when its count grows.
"""

import math
from typing import Any

import numpy as np

from cdn_core.compiled.bundle import lengthen, rebind
from cdn_core.compiled.jit import compiled, inlined, outlined
from cdn_core.engine.holders import holder_count, holder_of
from cdn_core.engine.memory import Memory, single, table
from cdn_core.engine.random_numbers import index_of, scramble
from cdn_core.engine.scope import is_isolated, zone_of
from cdn_core.engine.state import State, layout
from cdn_core.scenario.policy import Policy

TRAFFIC_WINDOW_PER_SLOT = 16
"""The zones' counts of all their requests fade over this many requests a slot. Fewer follow a shift
between zones sooner, and move more replicas back and forth as each zone has its peak."""
WINDOW_PER_SLOT = 256
"""A content's counts fade over this many. More judge cold contents better, and follow a change of
taste later."""
OWN_WINDOW_PER_ZONE = 64
"""They also fade over this many of their content's own requests for each zone. More judge a popular
content more exactly, and notice later that it has caught on in one zone."""
FIRST_PRIOR = 16.0
"""The imagined requests before anything is learnt. More assume that tastes are more alike."""
LEAST_PRIOR = 0.05
"""No fewer are ever imagined. Fewer let a single request decide more."""
MOST_PRIOR = 1000.0
"""No more are ever imagined. More are steadier, and overlook a single content's local fame."""
LEARNING_RATE = 0.002
"""The step on the logarithm of the imagined requests. More learns sooner, and is noisier."""
PAIRS_PER_SLOT = 8
"""The table has this many pairs for each slot. More remember colder contents, and take memory."""
MOST_PAIRS = 2**22
"""This caps the table's memory, at 16 bytes a pair."""
MOST_SHARE_DROPPED = 0.1
"""A content starts afresh if the table drops a pair with more than this share of its requests. More
keeps more counts, and leaves the dropped zone looking more indifferent than it is."""
_FEWEST_PAIRS = 2**12
_WAYS = 4
"""A pair can be in any of this many neighbouring rows, which fill one line of the cache."""
_FORGOTTEN = 100.0
"""This much fading leaves nothing of a count. All fading starts here, so level 0 is no count."""

PAIR = layout(content=np.int32, zone=np.int32, level=np.float64)
CONTENT = layout(fading=np.float64, level=np.float64)


class ZoneDemand(Memory):
    pairs = table(PAIR)
    """This and `contents` are empty until zones matter."""
    contents = table(CONTENT)
    zones = table(np.float64)
    """The level of all the requests of each zone."""
    counted_in = table(np.int64)
    """For each zone, the last call of `self_served_share` that has counted it."""
    traffic = single(
        calls=np.int64,  # Of `self_served_share`.
        fading=np.float64,
        level=np.float64,
        roaming_level=np.float64,  # That of the requests which servers of other zones may serve.
        prior=np.float64,  # The number of imagined requests.
        mean_square=np.float64,  # Of the gradient by which that is learnt.
    )


def start(st: State, own: ZoneDemand, policy: Policy) -> None:
    own.traffic.fading, own.traffic.prior, own.traffic.mean_square = _FORGOTTEN, FIRST_PRIOR, 1
    lengthen(own, "zones", len(st.zones))
    lengthen(own, "counted_in", len(st.zones))


def joined(st: State, own: ZoneDemand) -> None:
    """Lengthen the table of pairs, if the fleet has outgrown it."""
    if not st.config.is_zoned:
        return
    lengthen(own, "contents", len(st.contents))
    slots = int(st.servers["storage"].sum()) // int(st.config.typical_size)
    wanted = min(PAIRS_PER_SLOT * slots, 2 * len(st.zones) * len(st.contents), MOST_PAIRS)
    if (rows := 1 << (max(wanted, _FEWEST_PAIRS) - 1).bit_length()) > len(own.pairs):
        old = own.pairs
        rebind(own, "pairs", np.zeros(rows, PAIR))
        _insert_all(own, old)


def forget(st: State, own: ZoneDemand, c: int) -> None:
    if len(own.contents):
        own.contents[c].fading += _FORGOTTEN


def on_request(st: State, own: ZoneDemand, c: int) -> None:
    if st.config.is_zoned:
        _count(st, own, c, st.request.zone)


@outlined
def share_in(own: ZoneDemand, c: int, z: int) -> Any:
    """Return the share of the requests for `c` that should come from zone `z`."""
    pair, prior, fading = own.pairs[_row_for(own, c, z)], own.traffic.prior, _fading_of(own, c)
    here = math.exp(pair.level - fading) if _is_of(pair, c, z) else 0.0
    return (here + prior * _usual_share(own, z)) / (
        math.exp(own.contents[c].level - fading) + prior
    )


@inlined
def roaming_share(own: ZoneDemand) -> Any:
    """Return the share of all requests that the servers of other zones may serve."""
    return math.exp(own.traffic.roaming_level - own.traffic.level)


@outlined
def self_served_share(st: State, own: ZoneDemand, c: int) -> Any:
    """Return the part of `roaming_share` for `c` that comes from exclusive zones which hold it."""
    own.traffic.calls += 1
    share = 0.0
    for i in range(holder_count(st, c)):
        z = zone_of(st, holder_of(st, c, i).server)
        if own.counted_in[z] != own.traffic.calls:
            own.counted_in[z] = own.traffic.calls
            if st.zones[z].is_exclusive and not is_isolated(st, z):
                share += share_in(own, c, z)
    return share


@outlined
def _count(st: State, own: ZoneDemand, c: int, z: int) -> None:
    traffic, content, pair = own.traffic, own.contents[c], own.pairs[_row_for(own, c, z)]
    traffic.fading += 1 / (TRAFFIC_WINDOW_PER_SLOT * max(st.counters.slots, 1))
    content.fading += 1 / (OWN_WINDOW_PER_ZONE * len(own.zones))
    if not _is_of(pair, c, z):
        _make_way(own, pair)
        pair.content, pair.zone, pair.level = c, z, 0.0
    fading, imagined = _fading_of(own, c), traffic.prior * _usual_share(own, z)
    here, anywhere = math.exp(pair.level - fading), math.exp(content.level - fading)
    _learn(own, imagined / (here + imagined) - traffic.prior / (anywhere + traffic.prior))
    pair.level, content.level = _raised(pair.level, fading), _raised(content.level, fading)
    own.zones[z] = _raised(own.zones[z], traffic.fading)
    traffic.level = _raised(traffic.level, traffic.fading)
    if not is_isolated(st, z):
        traffic.roaming_level = _raised(traffic.roaming_level, traffic.fading)


@inlined
def _learn(own: ZoneDemand, gradient: float) -> None:
    """Step along the gradient, divided by its usual size, which shrinks as the prior grows."""
    traffic = own.traffic
    traffic.mean_square += LEARNING_RATE * (gradient**2 - traffic.mean_square)
    step = LEARNING_RATE * gradient / math.sqrt(traffic.mean_square + 1e-12)
    traffic.prior = min(max(traffic.prior * math.exp(step), LEAST_PRIOR), MOST_PRIOR)


@inlined
def _make_way(own: ZoneDemand, pair: Any) -> None:
    """Forget the content of a pair that is replaced, if the rest of its counts would mislead."""
    content = own.contents[pair.content]
    has_faded = pair.level < _fading_of(own, pair.content) - 1
    if not has_faded and pair.level > content.level + math.log(MOST_SHARE_DROPPED):
        content.fading += _FORGOTTEN


@inlined
def _raised(level: float, fading: float) -> float:
    """Return the level of a count after one more request."""
    return fading + math.log1p(math.exp(level - fading))


@inlined
def _fading_of(own: ZoneDemand, c: int) -> Any:
    with_all = own.traffic.fading * (TRAFFIC_WINDOW_PER_SLOT / WINDOW_PER_SLOT)
    return _FORGOTTEN + with_all + own.contents[c].fading


@inlined
def _usual_share(own: ZoneDemand, z: int) -> Any:
    """Return the share of `z` in all requests, as if all zones had shared one more."""
    fading = own.traffic.fading
    here = math.exp(own.zones[z] - fading) + 1 / len(own.zones)
    return here / (math.exp(own.traffic.level - fading) + 1)


@inlined
def _is_of(pair: Any, c: int, z: int) -> bool:
    return bool(pair.content == c and pair.zone == z)


@inlined
def _row_for(own: ZoneDemand, c: int, z: int) -> Any:
    """Return the row of this pair, or else the one with the smallest count that it could take."""
    bits = scramble(np.uint64(c * len(own.zones) + z + 1))
    first = _WAYS * index_of(bits, len(own.pairs) // _WAYS)
    for row in range(first, first + _WAYS):
        if _is_of(own.pairs[row], c, z):
            return row
    smallest, least = first, np.inf
    for row in range(first, first + _WAYS):
        level = own.pairs[row].level - own.contents[own.pairs[row].content].fading
        if level < least:
            smallest, least = row, level
    return smallest


@compiled
def _insert_all(own: ZoneDemand, pairs: Any) -> None:
    for pair in pairs:
        if pair.level > 0:
            own.pairs[_row_for(own, pair.content, pair.zone)] = pair
