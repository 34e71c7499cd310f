"""Forecasting each content's share of the requests, from the requests alone.

Requests are counted over windows from very short to very long. The forecast is a mixture of those
counts, of the replicas that the content started with, and of an equal share for all. The weights
are learnt as it runs, by online EM: each request credits the parts that foresaw it. So steady
traffic is judged by its whole past, and restless traffic by what is recent.

Time is counted in requests here, so a quiet night forgets nothing.
"""

import math
from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.memory import Memory, per_content, single, table
from cdn_core.engine.state import State, layout
from cdn_core.scenario.policy import Policy

WINDOWS = 6
PLACED, EQUAL, PARTS = WINDOWS, WINDOWS + 1, WINDOWS + 2
_COUNTED_AT = EQUAL
"""All have an equal share, so a content's row keeps the time of its last request in that place."""

SHORTEST = 0.25
"""The shortest window, in requests for each stream, or for each slot if those are fewer."""
LONGEST_PER_STREAM, LONGEST_PER_SLOT = 4096, 512
"""The longest is the larger of these. A marginal replica needs hundreds of requests to be sure."""
FIRST_WEIGHTS = (0.02, 0.02, 0.04, 0.08, 0.16, 0.32, 0.32, 0.04)
LEARNING_DECAY, LEAST_STEP, LEAST_WEIGHT = 0.55, 5e-5, 1e-4
"""The n-th request weighs n^−0.55 in the weights. The floors let them follow a change of habit."""
LINGERING = 1 / 16
"""A replica stays for about this many requests a slot, even if its demand ends sooner."""
ROOT_MARGIN = 1.5
"""Three standard deviations of the square root of a Poisson count."""
LOAD_SPAN = 64
"""The load is averaged over this many requests a stream."""
_LONGEST_STEP = 128
"""The most requests between two updates of the weights."""


class Demand(Memory):
    counts = per_content(np.float64, PARTS)
    parts = table(
        layout(
            weight=np.float64,
            credit=np.float64,  # Since the last update.
            fading=np.float64,  # One over the window's length.
            total=np.float64,  # Of all contents' counts.
            to_share=np.float64,  # Turns a count into its part of the next request's chance,
            to_forecast=np.float64,  # and of the share over a replica's stay.
        ),
        PARTS,
    )
    tally = single(
        clock=np.float64,
        updated_at=np.float64,
        next_update=np.float64,
        weighed=np.float64,  # Requests since then, each by the part of its content that it wanted.
        asked=np.float64,
        carried=np.int64,
        mean_asked=np.float64,  # The size of a request.
        mean_carried=np.float64,
        mean_busy=np.float64,
        load=np.float64,  # The requests in one mean service time.
        lifetime=np.float64,  # The requests for which a forecast should hold.
        one_request=np.float64,  # What it adds to a forecast.
    )


def start(st: State, own: Demand, policy: Policy) -> None:
    own.parts["weight"] = FIRST_WEIGHTS
    own.tally.carried, own.tally.mean_asked = st.tally.carried, st.tally.typical_size


def on_request(st: State, own: Demand, c: int) -> None:
    tally, counts, parts = own.tally, own.counts, own.parts
    if tally.clock >= tally.next_update:
        _update(st, own)
    weight = st.tally.asked / st.contents[c].size
    tally.clock += 1
    tally.weighed += weight
    tally.asked += st.tally.asked
    elapsed, counts[c, _COUNTED_AT] = tally.clock - counts[c, _COUNTED_AT], tally.clock
    expected = parts[EQUAL].to_share + parts[PLACED].to_share * counts[c, PLACED]
    for w in range(WINDOWS):
        counts[c, w] *= _faded(elapsed * parts[w].fading)
        expected += parts[w].to_share * counts[c, w]
    credit = weight / expected
    parts[EQUAL].credit += credit
    parts[PLACED].credit += credit * counts[c, PLACED]
    for w in range(WINDOWS):
        parts[w].credit += credit * counts[c, w]
        counts[c, w] += weight


@inlined
def since_last_request(own: Demand, c: int) -> Any:
    return own.tally.clock - own.counts[c, _COUNTED_AT]


@outlined
def forecast(own: Demand, c: int) -> tuple[Any, Any]:
    """Its share, and the requests for which that should hold.

    A window that plainly contradicts the mixture overrules it, as when a crowd comes or goes.
    """
    counts, parts, elapsed = own.counts, own.parts, since_last_request(own, c)
    share = parts[EQUAL].to_forecast + parts[PLACED].to_forecast * counts[c, PLACED]
    for w in range(WINDOWS):
        share += parts[w].to_forecast * counts[c, w] * _faded(elapsed * parts[w].fading)
    lifetime = own.tally.lifetime
    for w in range(WINDOWS - 1, -1, -1):
        count, expected = counts[c, w], share * parts[w].total
        if max(count, expected) <= ROOT_MARGIN**2:
            break
        count *= _faded(elapsed * parts[w].fading)
        if abs(math.sqrt(count) - math.sqrt(expected)) > ROOT_MARGIN:
            share, lifetime = count / parts[w].total, min(lifetime, parts[w].total)
    return share, lifetime


@inlined
def _faded(x: float) -> float:
    """e^−x, to a ten-thousandth where it matters, at a fraction of the cost."""
    y = min(x, 200.0) / 8
    root = 1 / (1 + y * (1 + y * (1 / 2 + y / 6)))
    square = root * root
    return square * square * (square * square)


@outlined
def _update(st: State, own: Demand) -> None:
    tally = own.tally
    elapsed = tally.clock - tally.updated_at
    if elapsed == 0:
        for c in range(len(st.contents)):
            own.counts[c, PLACED] = st.contents[c].replicas
        own.parts[PLACED].total, own.parts[EQUAL].total = st.tally.replicas, len(st.contents)
    else:
        _learn(own, elapsed)
        _measure_load(st, own, elapsed)
    _set_windows(st, own)
    step = min(max(st.tally.streams / 4, 4), tally.clock / 16 + 1, _LONGEST_STEP)
    tally.updated_at, tally.next_update = tally.clock, tally.clock + step
    tally.weighed = tally.asked = 0.0


@inlined
def _learn(own: Demand, elapsed: float) -> None:
    tally = own.tally
    step = min(tally.weighed * max((tally.clock + 64) ** -LEARNING_DECAY, LEAST_STEP), 0.5)
    for part in own.parts:
        earned = part.credit * part.to_share / max(tally.weighed, 1e-12)
        part.weight, part.credit = max(part.weight + step * (earned - part.weight), LEAST_WEIGHT), 0
    for w in range(WINDOWS):
        part = own.parts[w]
        kept = math.exp(-elapsed * part.fading)
        arrived = (1 - kept) / (elapsed * -math.expm1(-part.fading))
        part.total = part.total * kept + tally.weighed * arrived


@inlined
def _measure_load(st: State, own: Demand, elapsed: float) -> None:
    """By Little's law, which needs no clock: the busy streams are the load that is carried."""
    tally = own.tally
    step = min(elapsed / min(tally.clock, LOAD_SPAN * max(st.tally.streams, 8)), 1.0)
    carried, tally.carried = st.tally.carried - tally.carried, st.tally.carried
    tally.mean_asked += step * (max(tally.asked / elapsed, 1e-3) - tally.mean_asked)
    tally.mean_carried += step * (carried / elapsed - tally.mean_carried)
    tally.mean_busy += step * (st.tally.busy - tally.mean_busy)
    tally.load = tally.mean_busy / max(tally.mean_carried / tally.mean_asked, 0.01)


@inlined
def _set_windows(st: State, own: Demand) -> None:
    tally, streams, slots = own.tally, max(st.tally.streams, 1), max(st.tally.slots, 1)
    span = max(SHORTEST * min(streams, slots), 4)
    longest = max(LONGEST_PER_STREAM * streams, LONGEST_PER_SLOT * slots)
    ratio, stay = (longest / span) ** (1 / (WINDOWS - 1)), LINGERING * slots
    passed_on = tally.lifetime = tally.one_request = 0.0
    for w in range(WINDOWS):
        # What a short window foresees fills only part of a stay. A longer one speaks for the rest.
        part, lasting = own.parts[w], span / (span + stay) if w < WINDOWS - 1 else 1.0
        weight, total = part.weight + passed_on, max(part.total, 1.0)
        part.fading, passed_on = 1 / span, weight * (1 - lasting)
        part.to_share, part.to_forecast = part.weight / total, weight * lasting / total
        tally.lifetime += weight * lasting * total
        tally.one_request += part.to_forecast
        span *= ratio
    for w in range(WINDOWS, PARTS):
        part = own.parts[w]
        part.to_share = part.to_forecast = part.weight / max(part.total, 1.0)
        tally.lifetime += part.weight * own.parts[WINDOWS - 1].total
