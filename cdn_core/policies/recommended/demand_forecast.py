"""Forecasting each content's share of the requests, from the requests alone.

The *features* of a content's demand are its requests in windows from very short to very long, the
replicas that it started with, and a constant. The forecast is their weighted sum. The weights are
learnt as it runs, by online EM: each request credits the features that foresaw it. So steady traffic
is judged by its whole past, and restless traffic by what is recent. A lone request means less than
one of many, so contents are sorted into *buckets* by their recent requests, each with its weights.

Time is counted in requests here, so a quiet night forgets nothing.
"""

import math
from typing import Any, ClassVar

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.memory import Memory, kept, per_content, single, table
from cdn_core.engine.state import State, layout
from cdn_core.scenario.policy import Policy

WINDOWS = 6
PLACED, CONSTANT, FEATURES = WINDOWS, WINDOWS + 1, WINDOWS + 2
_ASKED_AT, _BUCKET = CONSTANT, CONSTANT + 1
"""A content's row has its features but for the constant, and then these."""

BUCKET_BOUNDS, BUCKET_WINDOW_PER_SLOT = (1.25, 2.5, 8.0, 40.0), 2.0
"""Bands go by the count in the window nearest to 2 requests a slot. Band 0 was never asked for."""
BUCKETS = len(BUCKET_BOUNDS) + 2
SHORTEST_WINDOW = 0.25
"""The shortest window, in requests for each stream, or for each slot if those are fewer."""
LONGEST_WINDOW_PER_STREAM, LONGEST_WINDOW_PER_SLOT = 4096, 512
"""The longest is the larger of these. A marginal replica needs hundreds of requests to be sure."""
PRIOR_WEIGHTS = (0.02, 0.02, 0.04, 0.08, 0.16, 0.32, 0.32, 0.04)
PRIOR_REQUESTS = 8.0
"""At first they are held as firmly as if they had been learnt from this many requests."""
LEARNING_DECAY, LEAST_STEP, LEAST_WEIGHT = 0.55, 5e-5, 1e-4
"""The n-th request of a bucket weighs n^−0.55. The floors let weights follow a change of habit."""
STAY_PER_SLOT = 1 / 16
"""A replica stays for about this many requests a slot, even if its demand ends sooner."""
USUAL_LIFETIME = 256
"""Even a young forecast is trusted for this many requests a stream, if traffic seems steady."""
SURPRISE_MARGIN = 2.25
"""4.5 deviations of the root of a Poisson count. Less meets a crowd sooner, with false alarms."""
LOAD_SPAN = 64
"""The load is averaged over this many requests a stream."""
RETURN_SPAN = 64
"""After a failover, the windows wait this many requests a stream for the servers to return. Set
for the first few, they would be short, and wipe out the past of whatever is asked for."""
_FIRST_REQUESTS = 64
"""Learning starts as gently as if a bucket had seen so many."""
_LONGEST_UPDATE_INTERVAL = 256
"""The most requests between two updates of the weights."""

FEATURE = layout(
    fading=np.float64,  # One over the length of its window.
    total=np.float64,  # Over all contents.
    growth=np.float64,  # By this, what is added to a bucket's total outweighs what was last there,
    step_growth=np.float64,  # which spares fading them all at each request.
)
WEIGHT = layout(
    total=np.float64,  # Of the feature, over the bucket's contents.
    credit=np.float64,  # Since the last update.
    foreseen=np.float64,  # The requests credited to the feature,
    exposure=np.float64,  # and those that a weight of 1 would have foreseen.
    to_share=np.float64,  # Turns the feature into its part of the next request's chance,
    to_forecast=np.float64,  # and of the share over a replica's stay.
)
BUCKET = layout(
    requests=np.float64,
    new_requests=np.float64,
    lifetime=np.float64,  # The requests for which a forecast should hold.
    one_request=np.float64,  # What it adds to a forecast.
)


class DemandForecast(Memory):
    SAVED_NAMES: ClassVar = {
        "DemandForecast": "Demand",
        "features": "signs",
        "buckets": "bands",
        "traffic": "tally",
        "bucket_window": "band_window",
    }

    rows = kept(per_content(np.float64, FEATURES + 1))
    features = kept(table(FEATURE, FEATURES))
    weights = kept(table(WEIGHT, BUCKETS * FEATURES))
    buckets = kept(table(BUCKET, BUCKETS))
    traffic = kept(
        single(
            streams=np.int64,  # Those that the windows are set for.
            returning_until=np.float64,
            clock=np.float64,
            updated_at=np.float64,
            next_update=np.float64,
            bucket_window=np.int64,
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
        traffic, buckets = self.traffic, self.rows[:, _BUCKET].astype(np.int64)
        totals = self.weights["total"].reshape(BUCKETS, FEATURES)
        totals[:, PLACED] = np.bincount(buckets, self.rows[:, PLACED], BUCKETS)
        totals[:, CONSTANT] = np.bincount(buckets, minlength=BUCKETS)
        traffic.carried = st.counters.carried
        traffic.returning_until = traffic.clock + RETURN_SPAN * traffic.streams


def start(st: State, own: DemandForecast, policy: Policy) -> None:
    own.features["growth"] = 1
    own.traffic.carried, own.traffic.mean_asked = st.counters.carried, st.config.typical_size


def forget(st: State, own: DemandForecast, c: int) -> None:
    """The number `c` is about to stand for another content."""
    row, features = own.rows[c], own.features
    faded = np.append(row[:CONSTANT], 1) * np.exp(-since_last_request(own, c) * features["fading"])
    if own.traffic.clock:
        totals = own.weights["total"].reshape(BUCKETS, FEATURES)
        totals[int(row[_BUCKET])] -= faded * features["growth"]
        totals[0, CONSTANT] += 1
    row[:] = 0


def on_request(st: State, own: DemandForecast, c: int) -> None:
    traffic, rows, features = own.traffic, own.rows, own.features
    if traffic.clock >= traffic.next_update:
        _update(st, own)
    traffic.clock += 1
    traffic.asked += st.request.asked
    elapsed, rows[c, _ASKED_AT] = traffic.clock - rows[c, _ASKED_AT], traffic.clock
    for w in range(WINDOWS):
        rows[c, w] *= _faded(elapsed * features[w].fading)
        features[w].growth *= features[w].step_growth
    # A request for part of a content counts as that part of one.
    request, old = st.request.asked / st.contents[c].size, int(rows[c, _BUCKET])
    _give_credit(own, c, old, request)
    new = 1
    for bound in BUCKET_BOUNDS:
        new += rows[c, traffic.bucket_window] + request >= bound
    rows[c, _BUCKET] = new
    for i in range(FEATURES):
        grown = _feature(own, c, i) * features[i].growth
        own.weights[old * FEATURES + i].total -= grown
        own.weights[new * FEATURES + i].total += grown + request * features[i].growth * (
            i < WINDOWS
        )
    for w in range(WINDOWS):
        rows[c, w] += request


@inlined
def since_last_request(own: DemandForecast, c: int) -> Any:
    return own.traffic.clock - own.rows[c, _ASKED_AT]


@inlined
def bucket_of(own: DemandForecast, c: int) -> Any:
    return own.buckets[int(own.rows[c, _BUCKET])]


@outlined
def forecast(own: DemandForecast, c: int) -> tuple[Any, Any]:
    """Its share, and the requests for which that should hold.

    A shorter window that plainly contradicts it prevails, as when a crowd comes or goes.
    """
    rows, features, elapsed = own.rows, own.features, since_last_request(own, c)
    weights, first = own.weights, int(rows[c, _BUCKET]) * FEATURES
    share = weights[first + CONSTANT].to_forecast
    share += weights[first + PLACED].to_forecast * rows[c, PLACED]
    for w in range(WINDOWS):
        share += weights[first + w].to_forecast * rows[c, w] * _faded(elapsed * features[w].fading)
    lifetime = bucket_of(own, c).lifetime
    for w in range(WINDOWS - 1, -1, -1):
        count, expected = rows[c, w], share * features[w].total
        if max(count, expected) <= SURPRISE_MARGIN**2:
            break
        count *= _faded(elapsed * features[w].fading)
        is_short = lifetime * features[w].fading > 1
        if is_short and abs(math.sqrt(count) - math.sqrt(expected)) > SURPRISE_MARGIN:
            share, lifetime = count / features[w].total, min(lifetime, features[w].total)
    return share, lifetime


@inlined
def _feature(own: DemandForecast, c: int, i: int) -> Any:
    return 1.0 if i == CONSTANT else own.rows[c, i]


@inlined
def _give_credit(own: DemandForecast, c: int, bucket: int, request: float) -> None:
    expected = 1e-30
    for i in range(FEATURES):
        expected += own.weights[bucket * FEATURES + i].to_share * _feature(own, c, i)
    for i in range(FEATURES):
        own.weights[bucket * FEATURES + i].credit += request / expected * _feature(own, c, i)
    own.buckets[bucket].new_requests += request


@inlined
def _faded(x: float) -> float:
    """e^−x, to a ten-thousandth, at a fraction of the cost."""
    y = min(x, 200.0) / 8
    root = 1 / (1 + y * (1 + y * (1 / 2 + y * (1 / 6))))
    square = root * root
    return square * square * (square * square)


@outlined
def _update(st: State, own: DemandForecast) -> None:
    traffic = own.traffic
    elapsed = traffic.clock - traffic.updated_at
    if elapsed == 0:
        for c in range(len(st.contents)):
            own.rows[c, PLACED] = st.contents[c].replicas
        own.weights[PLACED].total, own.weights[CONSTANT].total = (
            st.counters.replicas,
            len(st.contents),
        )
    else:
        _measure_load(st, own, elapsed)
    _add_up(own)
    _set_windows(st, own)
    requests = 0.0
    for bucket in own.buckets:
        requests += bucket.new_requests
    for b in range(BUCKETS):
        _learn(own, b, requests)
        _set_forecast_weights(st, own, b)
    step = min(max(st.counters.streams, 16), traffic.clock / 16 + 1, _LONGEST_UPDATE_INTERVAL)
    traffic.updated_at, traffic.next_update, traffic.asked = (
        traffic.clock,
        traffic.clock + step,
        0.0,
    )


@inlined
def _add_up(own: DemandForecast) -> None:
    for i in range(FEATURES):
        feature = own.features[i]
        feature.total = 0.0
        for b in range(BUCKETS):
            weight = own.weights[b * FEATURES + i]
            weight.total = max(weight.total / feature.growth, 0.0)
            feature.total += weight.total
        feature.total, feature.growth = max(feature.total, 1.0), 1.0


@inlined
def _set_windows(st: State, own: DemandForecast) -> None:
    streams, slots = max(st.counters.streams, 1), max(st.counters.slots, 1)
    if streams < own.traffic.streams and own.traffic.clock < own.traffic.returning_until:
        return
    own.traffic.streams = streams
    span = max(SHORTEST_WINDOW * min(streams, slots), 4)
    longest = max(LONGEST_WINDOW_PER_STREAM * streams, LONGEST_WINDOW_PER_SLOT * slots)
    ratio = (longest / span) ** (1 / (WINDOWS - 1))
    nearest = round(math.log(BUCKET_WINDOW_PER_SLOT * slots / span) / math.log(ratio))
    own.traffic.bucket_window = min(max(nearest, 0), WINDOWS - 1)
    for w in range(WINDOWS):
        own.features[w].fading, own.features[w].step_growth = 1 / span, math.exp(1 / span)
        span *= ratio


@inlined
def _learn(own: DemandForecast, b: int, requests: float) -> None:
    bucket = own.buckets[b]
    bucket.requests += bucket.new_requests
    step = max((bucket.requests + _FIRST_REQUESTS) ** -LEARNING_DECAY, LEAST_STEP)
    left, bucket.new_requests = math.exp(-step * bucket.new_requests), 0.0
    for i in range(FEATURES):
        weight, total = own.weights[b * FEATURES + i], own.features[i].total
        weight.foreseen = left * weight.foreseen + weight.credit * weight.to_share
        weight.exposure = left * weight.exposure + requests * weight.total / total
        prior = PRIOR_REQUESTS / (1 + bucket.requests / _FIRST_REQUESTS)
        learnt = (weight.foreseen + prior * PRIOR_WEIGHTS[i]) / (weight.exposure + prior)
        weight.credit, weight.to_share = 0.0, max(learnt, LEAST_WEIGHT) / total


@inlined
def _set_forecast_weights(st: State, own: DemandForecast, b: int) -> None:
    bucket, usual = own.buckets[b], USUAL_LIFETIME * max(st.counters.streams, 1)
    stay, passed_on, lifetime, whole = STAY_PER_SLOT * st.counters.slots, 0.0, 0.0, 1e-30
    bucket.one_request = 0.0
    for i in range(FEATURES):
        weight, feature = own.weights[b * FEATURES + i], own.features[i]
        # What a short window foresees fills only part of a stay. A longer one speaks for the rest.
        lasting = 1 / (1 + stay * feature.fading) if i < WINDOWS - 1 else 1.0
        part = weight.to_share * feature.total + passed_on
        weight.to_forecast, passed_on = part * lasting / feature.total, part * (1 - lasting)
        if i < WINDOWS:
            bucket.one_request += weight.to_forecast
        if i != CONSTANT:
            life = min(1 / feature.fading, max(feature.total, usual)) if i < WINDOWS else usual
            foreseen = weight.to_forecast * weight.total
            lifetime, whole = lifetime + life * foreseen, whole + foreseen
    bucket.lifetime = lifetime / whole


@inlined
def _measure_load(st: State, own: DemandForecast, elapsed: float) -> None:
    """By Little's law, which needs no clock: the busy streams are the load that is carried."""
    traffic = own.traffic
    step = min(elapsed / min(traffic.clock, LOAD_SPAN * max(st.counters.streams, 8)), 1.0)
    carried, traffic.carried = st.counters.carried - traffic.carried, st.counters.carried
    traffic.mean_asked += step * (max(traffic.asked / elapsed, 1e-3) - traffic.mean_asked)
    traffic.mean_carried += step * (carried / elapsed - traffic.mean_carried)
    traffic.mean_busy += step * (st.counters.busy_streams - traffic.mean_busy)
    traffic.load = traffic.mean_busy / max(traffic.mean_carried / traffic.mean_asked, 0.01)
