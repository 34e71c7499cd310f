"""Forecasting each content's share of the requests, from the requests alone.

The *signs* of a content's demand are its requests in windows from very short to very long, the
replicas that it started with, and a constant. The forecast is their weighted sum. The weights are
learnt as it runs, by online EM: each request credits the signs that foresaw it. So steady traffic
is judged by its whole past, and restless traffic by what is recent. A lone request means less than
one of many, so contents are sorted into *bands* by their recent requests, each with its weights.

Time is counted in requests here, so a quiet night forgets nothing.
"""

import math
from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.memory import Memory, kept, per_content, single, table
from cdn_core.engine.state import State, layout
from cdn_core.scenario.policy import Policy

WINDOWS = 6
PLACED, CONSTANT, SIGNS = WINDOWS, WINDOWS + 1, WINDOWS + 2
_ASKED_AT, _BAND = CONSTANT, CONSTANT + 1
"""A content's row has its signs but for the constant, and then these."""

BAND_EDGES, BAND_WINDOW = (1.25, 2.5, 8.0, 40.0), 2.0
"""Bands go by the count in the window nearest to 2 requests a slot. Band 0 was never asked for."""
BANDS = len(BAND_EDGES) + 2
SHORTEST = 0.25
"""The shortest window, in requests for each stream, or for each slot if those are fewer."""
LONGEST_PER_STREAM, LONGEST_PER_SLOT = 4096, 512
"""The longest is the larger of these. A marginal replica needs hundreds of requests to be sure."""
FIRST_WEIGHTS = (0.02, 0.02, 0.04, 0.08, 0.16, 0.32, 0.32, 0.04)
FIRST_EVIDENCE = 8.0
"""At first they are held as firmly as if they had been learnt from this many requests."""
LEARNING_DECAY, LEAST_STEP, LEAST_WEIGHT = 0.55, 5e-5, 1e-4
"""The n-th request of a band weighs n^−0.55. The floors let weights follow a change of habit."""
LINGERING = 1 / 16
"""A replica stays for about this many requests a slot, even if its demand ends sooner."""
USUAL_LIFE = 256
"""Even a young forecast is trusted for this many requests a stream, if traffic seems steady."""
ROOT_MARGIN = 2.25
"""4.5 deviations of the root of a Poisson count. Less meets a crowd sooner, with false alarms."""
LOAD_SPAN = 64
"""The load is averaged over this many requests a stream."""
RETURN_SPAN = 64
"""After a failover, the windows wait this many requests a stream for the servers to return. Set
for the first few, they would be short, and wipe out the past of whatever is asked for."""
_FIRST_REQUESTS = 64
"""Learning starts as gently as if a band had seen so many."""
_LONGEST_STEP = 256
"""The most requests between two updates of the weights."""

SIGN = layout(
    fading=np.float64,  # One over the length of its window.
    total=np.float64,  # Over all contents.
    growth=np.float64,  # By this, what is added to a band's total outweighs what was last there,
    step_growth=np.float64,  # which spares fading them all at each request.
)
WEIGHT = layout(
    total=np.float64,  # Of the sign, over the band's contents.
    credit=np.float64,  # Since the last update.
    foreseen=np.float64,  # The requests credited to the sign,
    exposure=np.float64,  # and those that a weight of 1 would have foreseen.
    to_share=np.float64,  # Turns the sign into its part of the next request's chance,
    to_forecast=np.float64,  # and of the share over a replica's stay.
)
BAND = layout(
    requests=np.float64,
    new_requests=np.float64,
    lifetime=np.float64,  # The requests for which a forecast should hold.
    one_request=np.float64,  # What it adds to a forecast.
)


class Demand(Memory):
    rows = kept(per_content(np.float64, SIGNS + 1))
    signs = kept(table(SIGN, SIGNS))
    weights = kept(table(WEIGHT, BANDS * SIGNS))
    bands = kept(table(BAND, BANDS))
    tally = kept(
        single(
            streams=np.int64,  # Those that the windows are set for.
            returning_until=np.float64,
            clock=np.float64,
            updated_at=np.float64,
            next_update=np.float64,
            band_window=np.int64,
            asked=np.float64,
            carried=np.int64,
            mean_asked=np.float64,  # The size of a request.
            mean_carried=np.float64,
            mean_busy=np.float64,
            load=np.float64,  # The requests in one mean service time.
        )
    )

    def restored(self, st: State) -> None:
        """The totals of the windows fade, and so mend themselves. The other two do not."""
        tally, bands = self.tally, self.rows[:, _BAND].astype(np.int64)
        totals = self.weights["total"].reshape(BANDS, SIGNS)
        totals[:, PLACED] = np.bincount(bands, self.rows[:, PLACED], BANDS)
        totals[:, CONSTANT] = np.bincount(bands, minlength=BANDS)
        tally.carried = st.tally.carried
        tally.returning_until = tally.clock + RETURN_SPAN * tally.streams


def start(st: State, own: Demand, policy: Policy) -> None:
    own.signs["growth"] = 1
    own.tally.carried, own.tally.mean_asked = st.tally.carried, st.tally.typical_size


def forget(st: State, own: Demand, c: int) -> None:
    """The number `c` is about to stand for another content."""
    row, signs = own.rows[c], own.signs
    faded = np.append(row[:CONSTANT], 1) * np.exp(-since_last_request(own, c) * signs["fading"])
    if own.tally.clock:
        totals = own.weights["total"].reshape(BANDS, SIGNS)
        totals[int(row[_BAND])] -= faded * signs["growth"]
        totals[0, CONSTANT] += 1
    row[:] = 0


def on_request(st: State, own: Demand, c: int) -> None:
    tally, rows, signs = own.tally, own.rows, own.signs
    if tally.clock >= tally.next_update:
        _update(st, own)
    tally.clock += 1
    tally.asked += st.tally.asked
    elapsed, rows[c, _ASKED_AT] = tally.clock - rows[c, _ASKED_AT], tally.clock
    for w in range(WINDOWS):
        rows[c, w] *= _faded(elapsed * signs[w].fading)
        signs[w].growth *= signs[w].step_growth
    # A request for part of a content counts as that part of one.
    request, old = st.tally.asked / st.contents[c].size, int(rows[c, _BAND])
    _give_credit(own, c, old, request)
    new = 1
    for edge in BAND_EDGES:
        new += rows[c, tally.band_window] + request >= edge
    rows[c, _BAND] = new
    for i in range(SIGNS):
        grown = _sign(own, c, i) * signs[i].growth
        own.weights[old * SIGNS + i].total -= grown
        own.weights[new * SIGNS + i].total += grown + request * signs[i].growth * (i < WINDOWS)
    for w in range(WINDOWS):
        rows[c, w] += request


@inlined
def since_last_request(own: Demand, c: int) -> Any:
    return own.tally.clock - own.rows[c, _ASKED_AT]


@inlined
def band_of(own: Demand, c: int) -> Any:
    return own.bands[int(own.rows[c, _BAND])]


@outlined
def forecast(own: Demand, c: int) -> tuple[Any, Any]:
    """Its share, and the requests for which that should hold.

    A shorter window that plainly contradicts it prevails, as when a crowd comes or goes.
    """
    rows, signs, elapsed = own.rows, own.signs, since_last_request(own, c)
    weights, first = own.weights, int(rows[c, _BAND]) * SIGNS
    share = weights[first + CONSTANT].to_forecast
    share += weights[first + PLACED].to_forecast * rows[c, PLACED]
    for w in range(WINDOWS):
        share += weights[first + w].to_forecast * rows[c, w] * _faded(elapsed * signs[w].fading)
    lifetime = band_of(own, c).lifetime
    for w in range(WINDOWS - 1, -1, -1):
        count, expected = rows[c, w], share * signs[w].total
        if max(count, expected) <= ROOT_MARGIN**2:
            break
        count *= _faded(elapsed * signs[w].fading)
        is_short = lifetime * signs[w].fading > 1
        if is_short and abs(math.sqrt(count) - math.sqrt(expected)) > ROOT_MARGIN:
            share, lifetime = count / signs[w].total, min(lifetime, signs[w].total)
    return share, lifetime


@inlined
def _sign(own: Demand, c: int, i: int) -> Any:
    return 1.0 if i == CONSTANT else own.rows[c, i]


@inlined
def _give_credit(own: Demand, c: int, band: int, request: float) -> None:
    expected = 1e-30
    for i in range(SIGNS):
        expected += own.weights[band * SIGNS + i].to_share * _sign(own, c, i)
    for i in range(SIGNS):
        own.weights[band * SIGNS + i].credit += request / expected * _sign(own, c, i)
    own.bands[band].new_requests += request


@inlined
def _faded(x: float) -> float:
    """e^−x, to a ten-thousandth, at a fraction of the cost."""
    y = min(x, 200.0) / 8
    root = 1 / (1 + y * (1 + y * (1 / 2 + y * (1 / 6))))
    square = root * root
    return square * square * (square * square)


@outlined
def _update(st: State, own: Demand) -> None:
    tally = own.tally
    elapsed = tally.clock - tally.updated_at
    if elapsed == 0:
        for c in range(len(st.contents)):
            own.rows[c, PLACED] = st.contents[c].replicas
        own.weights[PLACED].total, own.weights[CONSTANT].total = st.tally.replicas, len(st.contents)
    else:
        _measure_load(st, own, elapsed)
    _add_up(own)
    _set_windows(st, own)
    requests = 0.0
    for band in own.bands:
        requests += band.new_requests
    for b in range(BANDS):
        _learn(own, b, requests)
        _look_ahead(st, own, b)
    step = min(max(st.tally.streams, 16), tally.clock / 16 + 1, _LONGEST_STEP)
    tally.updated_at, tally.next_update, tally.asked = tally.clock, tally.clock + step, 0.0


@inlined
def _add_up(own: Demand) -> None:
    for i in range(SIGNS):
        sign = own.signs[i]
        sign.total = 0.0
        for b in range(BANDS):
            weight = own.weights[b * SIGNS + i]
            weight.total = max(weight.total / sign.growth, 0.0)
            sign.total += weight.total
        sign.total, sign.growth = max(sign.total, 1.0), 1.0


@inlined
def _set_windows(st: State, own: Demand) -> None:
    streams, slots = max(st.tally.streams, 1), max(st.tally.slots, 1)
    if streams < own.tally.streams and own.tally.clock < own.tally.returning_until:
        return
    own.tally.streams = streams
    span = max(SHORTEST * min(streams, slots), 4)
    longest = max(LONGEST_PER_STREAM * streams, LONGEST_PER_SLOT * slots)
    ratio = (longest / span) ** (1 / (WINDOWS - 1))
    nearest = round(math.log(BAND_WINDOW * slots / span) / math.log(ratio))
    own.tally.band_window = min(max(nearest, 0), WINDOWS - 1)
    for w in range(WINDOWS):
        own.signs[w].fading, own.signs[w].step_growth = 1 / span, math.exp(1 / span)
        span *= ratio


@inlined
def _learn(own: Demand, b: int, requests: float) -> None:
    band = own.bands[b]
    band.requests += band.new_requests
    step = max((band.requests + _FIRST_REQUESTS) ** -LEARNING_DECAY, LEAST_STEP)
    left, band.new_requests = math.exp(-step * band.new_requests), 0.0
    for i in range(SIGNS):
        weight, total = own.weights[b * SIGNS + i], own.signs[i].total
        weight.foreseen = left * weight.foreseen + weight.credit * weight.to_share
        weight.exposure = left * weight.exposure + requests * weight.total / total
        prior = FIRST_EVIDENCE / (1 + band.requests / _FIRST_REQUESTS)
        learnt = (weight.foreseen + prior * FIRST_WEIGHTS[i]) / (weight.exposure + prior)
        weight.credit, weight.to_share = 0.0, max(learnt, LEAST_WEIGHT) / total


@inlined
def _look_ahead(st: State, own: Demand, b: int) -> None:
    band, usual = own.bands[b], USUAL_LIFE * max(st.tally.streams, 1)
    stay, passed_on, lifetime, whole = LINGERING * st.tally.slots, 0.0, 0.0, 1e-30
    band.one_request = 0.0
    for i in range(SIGNS):
        weight, sign = own.weights[b * SIGNS + i], own.signs[i]
        # What a short window foresees fills only part of a stay. A longer one speaks for the rest.
        lasting = 1 / (1 + stay * sign.fading) if i < WINDOWS - 1 else 1.0
        part = weight.to_share * sign.total + passed_on
        weight.to_forecast, passed_on = part * lasting / sign.total, part * (1 - lasting)
        if i < WINDOWS:
            band.one_request += weight.to_forecast
        if i != CONSTANT:
            life = min(1 / sign.fading, max(sign.total, usual)) if i < WINDOWS else usual
            foreseen = weight.to_forecast * weight.total
            lifetime, whole = lifetime + life * foreseen, whole + foreseen
    band.lifetime = lifetime / whole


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
