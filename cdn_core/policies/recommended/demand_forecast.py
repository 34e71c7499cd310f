"""Forecasting each content's share of the requests, from the requests alone.

A content's *features* are its requests in six fading windows from very short to very long, the
replicas that it started with, and a constant. The forecast is their weighted sum.

The weights are learnt as requests come, by online expectation-maximisation: each request credits
the features in proportion to how far they predicted it. So steady traffic is judged by its whole
past, and changing traffic by what is recent. A lone request means less than one request among many,
so contents are sorted into *buckets* by their recent requests, and each bucket has its own weights.

Time is counted in requests here, so nothing is forgotten during a quiet night.
"""

import math
from typing import Any, ClassVar

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.memory import Memory, kept, per_content, single, table
from cdn_core.engine.state import State, layout
from cdn_core.scenario.policy import Policy

WINDOWS = 6
"""The number of windows. More fit the traffic's time scale more closely, and slow each request."""
PLACED, CONSTANT, FEATURES = WINDOWS, WINDOWS + 1, WINDOWS + 2
"""The indices of the two features that follow the windows, and the number of all features."""
_ASKED_AT, _BUCKET = CONSTANT, CONSTANT + 1
"""A content's row has its features but the constant, then its last request and its bucket."""

BUCKET_BOUNDS = (1.25, 2.5, 8.0, 40.0)
"""The recent requests at which a content moves up a bucket. More buckets fit each kind of content
better, and each learns more slowly."""
BUCKET_WINDOW_PER_SLOT = 2.0
"""Those requests are counted in the window nearest to this many requests a slot. A longer window
sorts cold contents more finely, and follows a change later."""
BUCKETS = len(BUCKET_BOUNDS) + 2
"""Bucket 0 holds the contents that were never asked for."""
SHORTEST_WINDOW_PER_STREAM = 0.25
"""The shortest window has this many requests a stream, or a replica's shortest stay if that is
fewer. A shorter one sees a crowd sooner, and spaces all windows further apart."""
LONGEST_WINDOW_PER_SLOT = 512
"""The longest window has this many requests a slot, as a marginal replica needs hundreds to judge.
A longer one judges steady traffic more exactly, and spaces all windows further apart."""
PRIOR_WEIGHTS = (0.02, 0.02, 0.04, 0.08, 0.16, 0.32, 0.32, 0.04)
"""The features' weights before anything is learnt. They favour steady traffic."""
PRIOR_REQUESTS = 8.0
"""The prior counts as this many requests. More steady the start, and slow the learning."""
LEARNING_DECAY = 0.55
"""A bucket's n-th request has the weight n^−0.55. Higher settles sooner, perhaps too soon."""
LEAST_STEP = 5e-5
"""No request weighs less than this. More follows a change in the traffic sooner, and is noisier."""
LEAST_WEIGHT = 1e-4
"""No feature weighs less than this. More lets a feature recover sooner, and biases the forecast."""
STAY_PER_SLOT = 1 / 16
"""A replica is assumed to stay for this many requests a slot, even if its demand ends sooner. More
discounts short bursts further, and so stores fewer of them."""
USUAL_LIFETIME = 256
"""If traffic seems steady, even a young forecast is trusted for this many requests a stream. More
makes copies pay sooner after a start, on less evidence."""
SURPRISE_MARGIN = 2.25
"""A window overrules the forecast if the square roots of their counts differ by this much, which
is 4.5 standard deviations of a Poisson count. Less meets a crowd sooner, with more false alarms."""
LOAD_SPAN = 64
"""The load is averaged over this many requests a stream. More is steadier, and lags further."""
RETURN_SPAN = 64
"""After a failover, the windows keep their lengths for this many requests a stream while servers
return. Windows that were set for the first few servers would be short, and would erase the past of
whatever is asked for. A longer wait adapts later to a fleet that has really shrunk."""
_FIRST_REQUESTS = 64
"""Learning starts as gently as if a bucket had seen this many requests. Fewer start it noisier."""
_LONGEST_UPDATE_INTERVAL = 256
"""The most requests between two updates of the weights. More are faster, and use staler weights."""

FEATURE = layout(
    fading=np.float64,  # One over the length of its window.
    total=np.float64,  # Its sum over all contents.
    # The buckets' totals are not faded at each request. Instead, whatever is added to them is
    # scaled up by `growth`, which is multiplied by `step_growth` at each request.
    growth=np.float64,
    step_growth=np.float64,
)
WEIGHT = layout(
    total=np.float64,  # The feature's sum over the bucket's contents.
    credit=np.float64,  # What requests have credited to the feature since the last update.
    foreseen=np.float64,  # The requests that were credited to the feature.
    exposure=np.float64,  # The requests that it would have predicted with a weight of 1.
    to_share=np.float64,  # Turns the feature into its part of the next request's probability.
    to_forecast=np.float64,  # Turns it into its part of the share over a replica's stay.
)
BUCKET = layout(
    requests=np.float64,
    new_requests=np.float64,  # Those since the last update.
    lifetime=np.float64,  # The number of requests for which a forecast should hold.
    one_request=np.float64,  # What one request adds to a content's forecast.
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
            streams=np.int64,  # The number of streams that the windows are set for.
            returning_until=np.float64,
            clock=np.float64,  # The number of requests so far.
            updated_at=np.float64,
            next_update=np.float64,
            bucket_window=np.int64,
            asked=np.float64,
            carried=np.int64,
            mean_asked=np.float64,  # The mean size of a request.
            mean_carried=np.float64,
            mean_busy=np.float64,
            load=np.float64,  # The requests in one mean service time.
        )
    )
    load_sample = single(began_at=np.float64)
    """The load and the congestion are averaged over the requests since this time."""

    def restored(self, st: State) -> None:
        """Recount the totals of the two features that do not fade, and wait for the servers.

        The catalog may have changed. The windows' totals fade, and so correct themselves.
        """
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
    """Take `c` out of its bucket's totals, because its number is about to stand for a new
    content.
    """
    row, features = own.rows[c], own.features
    faded = np.append(row[:CONSTANT], 1) * np.exp(-since_last_request(own, c) * features["fading"])
    if own.traffic.clock:
        totals = own.weights["total"].reshape(BUCKETS, FEATURES)
        totals[int(row[_BUCKET])] -= faded * features["growth"]
        totals[0, CONSTANT] += 1
    row[:] = 0


def on_request(st: State, own: DemandForecast, c: int) -> None:
    """Fade the windows of `c`, credit the features that predicted the request, and then count
    it.
    """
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
def times_asked(own: DemandForecast, c: int) -> Any:
    """Return the requests for `c` in the longest window, as they stood after its last one."""
    return own.rows[c, WINDOWS - 1]


@inlined
def load_span(st: State, own: DemandForecast) -> Any:
    """Return the number of requests over which the load is averaged."""
    return min(max(_sampled(own), 1.0), LOAD_SPAN * max(st.counters.streams, 8))


@inlined
def forget_load(st: State, own: DemandForecast) -> None:
    """Measure the load afresh from the next request on, as after a start."""
    traffic = own.traffic
    own.load_sample.began_at = traffic.next_update = traffic.clock
    traffic.load = traffic.mean_busy = st.counters.busy_streams


@inlined
def bucket_of(own: DemandForecast, c: int) -> Any:
    return own.buckets[int(own.rows[c, _BUCKET])]


@outlined
def forecast(own: DemandForecast, c: int) -> tuple[Any, Any]:
    """Return the share of the requests that `c` should get, and for how many requests that holds.

    If a window plainly contradicts the weighted sum, as when a crowd comes or goes, that window's
    own rate prevails. But a low count does not overrule what the shorter windows predict, because a
    content that has only just become popular has a low count in every long window.
    """
    rows, features, elapsed = own.rows, own.features, since_last_request(own, c)
    weights, first = own.weights, int(rows[c, _BUCKET]) * FEATURES
    from_shorter = 0.0
    for w in range(WINDOWS):
        count = rows[c, w] * _faded(elapsed * features[w].fading)
        from_shorter += weights[first + w].to_forecast * count
    share = from_shorter + weights[first + CONSTANT].to_forecast
    share += weights[first + PLACED].to_forecast * rows[c, PLACED]
    lifetime = bucket_of(own, c).lifetime
    for w in range(WINDOWS - 1, -1, -1):
        count, expected = rows[c, w], share * features[w].total
        if max(count, expected) <= SURPRISE_MARGIN**2:
            break
        count *= _faded(elapsed * features[w].fading)
        from_shorter = max(from_shorter - weights[first + w].to_forecast * count, 0.0)
        is_short = lifetime * features[w].fading > 1
        if is_short and abs(math.sqrt(count) - math.sqrt(expected)) > SURPRISE_MARGIN:
            share = count / features[w].total + from_shorter * (count < expected)
            lifetime = min(lifetime, features[w].total)
    return share, lifetime


@inlined
def _sampled(own: DemandForecast) -> Any:
    return own.traffic.clock - own.load_sample.began_at


@inlined
def _feature(own: DemandForecast, c: int, i: int) -> Any:
    return 1.0 if i == CONSTANT else own.rows[c, i]


@inlined
def _give_credit(own: DemandForecast, c: int, bucket: int, request: float) -> None:
    """Share a request among the features of `c`, by their parts in its predicted probability."""
    expected = 1e-30
    for i in range(FEATURES):
        expected += own.weights[bucket * FEATURES + i].to_share * _feature(own, c, i)
    for i in range(FEATURES):
        own.weights[bucket * FEATURES + i].credit += request / expected * _feature(own, c, i)
    own.buckets[bucket].new_requests += request


@inlined
def _faded(x: float) -> float:
    """Return e^−x to within about a ten-thousandth, at a fraction of the cost of `math.exp`."""
    y = min(x, 200.0) / 8
    root = 1 / (1 + y * (1 + y * (1 / 2 + y * (1 / 6))))
    square = root * root
    return square * square * (square * square)


@outlined
def _update(st: State, own: DemandForecast) -> None:
    """Learn from the requests since the last update, and set the time of the next."""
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
    step = min(max(st.counters.streams, 16), _sampled(own) / 16 + 1, _LONGEST_UPDATE_INTERVAL)
    traffic.updated_at, traffic.next_update, traffic.asked = (
        traffic.clock,
        traffic.clock + step,
        0.0,
    )


@inlined
def _add_up(own: DemandForecast) -> None:
    """Apply the fading that `growth` has put off, and total each feature over all buckets."""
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
    """Space the windows geometrically between the shortest and the longest for the present
    fleet.
    """
    streams, slots = max(st.counters.streams, 1), max(st.counters.slots, 1)
    if streams < own.traffic.streams and own.traffic.clock < own.traffic.returning_until:
        return
    own.traffic.streams = streams
    span = max(min(SHORTEST_WINDOW_PER_STREAM * streams, STAY_PER_SLOT * slots), 4)
    ratio = (LONGEST_WINDOW_PER_SLOT * slots / span) ** (1 / (WINDOWS - 1))
    nearest = round(math.log(BUCKET_WINDOW_PER_SLOT * slots / span) / math.log(ratio))
    own.traffic.bucket_window = min(max(nearest, 0), WINDOWS - 1)
    for w in range(WINDOWS):
        own.features[w].fading, own.features[w].step_growth = 1 / span, math.exp(1 / span)
        span *= ratio


@inlined
def _learn(own: DemandForecast, b: int, requests: float) -> None:
    """Set each weight of bucket `b` to the requests credited to its feature, over their
    exposure.
    """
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
    """Turn the weights that predict the next request into weights that predict a replica's stay."""
    bucket, usual = own.buckets[b], USUAL_LIFETIME * max(st.counters.streams, 1)
    stay, passed_on, lifetime, whole = STAY_PER_SLOT * st.counters.slots, 0.0, 0.0, 1e-30
    bucket.one_request = 0.0
    for i in range(FEATURES):
        weight, feature = own.weights[b * FEATURES + i], own.features[i]
        # A short window predicts only the start of a stay, so it passes weight to the next one.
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
    """Estimate the load by Little's law, which needs no clock: busy streams are the load
    carried.
    """
    traffic = own.traffic
    step = min(elapsed / load_span(st, own), 1.0)
    carried, traffic.carried = st.counters.carried - traffic.carried, st.counters.carried
    traffic.mean_asked += step * (max(traffic.asked / elapsed, 1e-3) - traffic.mean_asked)
    traffic.mean_carried += step * (carried / elapsed - traffic.mean_carried)
    traffic.mean_busy += step * (st.counters.busy_streams - traffic.mean_busy)
    traffic.load = traffic.mean_busy / max(traffic.mean_carried / traffic.mean_asked, 0.01)
