"""Learning each content's demand from the requests, and what a replica of it is worth.

Windows are measured in requests per server, the `age`, so a quiet night forgets little.
"""

import math
from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.holders import available_of
from cdn_core.engine.state import WINDOWS, State

_SPANS = np.array([1024.0, 128.0, 16.0, 2.0, 0.25])
_ROOT_MARGIN = 1.5
"""Three standard deviations of the square root of a Poisson count."""
_SMOOTHING_SPAN = 64.0
_APPRAISAL_GAP = 0.25
_FEW_REPLICAS = 4

_HORIZON, _SHORTEST_HORIZON = 256.0, 8.0
_HYSTERESIS = 1.3
"""A replica gives way only to one that is this much better."""
_HANDICAP_SPAN = 512.0
_NEGLIGIBLE = 1e-30


@outlined
def observe(st: State, c: int) -> None:
    """Count a request for `c`. Other contents take turns, so that unasked ones lose their worth."""
    tally, estimate, replicas = st.tally, st.estimates[c], st.contents[c].replicas
    step = 1 / max(tally.servers, 1)
    tally.age += step
    weight = step / min(tally.age, _SMOOTHING_SPAN)
    tally.mean_gap += weight * (min(max(tally.now - tally.seen_at, 0.0), 1.0) - tally.mean_gap)
    tally.seen_at = tally.now
    tally.mean_busy += weight * (tally.busy - tally.mean_busy)

    _decay(st, c)
    for w in range(WINDOWS):
        st.counts[c, w] += 1
    is_loss = available_of(st, c) == 0
    if is_loss:
        estimate.handicap += _handicap_per_loss(replicas)
    if is_loss or replicas <= _FEW_REPLICAS or tally.age > estimate.appraised_at + _APPRAISAL_GAP:
        appraise(st, c)
    other = tally.next_appraisal = (tally.next_appraisal + 1) % len(st.contents)
    if tally.age > st.estimates[other].appraised_at + 4 * _APPRAISAL_GAP:
        appraise(st, other)


@inlined
def time_upload(st: State, s: int) -> None:
    took = max(st.tally.now - st.servers[s].uploading_since, 0.0)
    st.tally.upload_time += 0.1 * (took - st.tally.upload_time)


@outlined
def appraise(st: State, c: int) -> None:
    """The gain is reckoned with one request less and the worth with one more.

    So a content that was asked for once gains nothing, and one that never was is still worth a bit.
    """
    content, estimate, tally = st.contents[c], st.estimates[c], st.tally
    _decay(st, c)
    _settle_handicap(st, c)
    one_request = _estimate_rate(st, c)
    low, high = max(estimate.rate - one_request, 0.0), estimate.rate + one_request
    replicas, theta = content.replicas + content.incoming, _mean_theta(st)
    estimate.appraised_at, estimate.stake = tally.age, high / max(replicas, 1)

    replicas -= int(estimate.handicap)
    now = _unavailability(low, replicas, theta)
    estimate.gain = _HORIZON * low * (now - with_one_more(now, low, replicas, theta))
    fewer = max(replicas - 1, 0)
    without = _unavailability(high, fewer, theta)
    now = with_one_more(without, high, fewer, theta)
    estimate.worth = _HYSTERESIS * _HORIZON * high * (without - now)
    estimate.loss_rate = now * estimate.rate * tally.mean_gap * tally.servers


@inlined
def _handicap_per_loss(replicas: int) -> float:
    return min(replicas / 25, 1.0)


@inlined
def _settle_handicap(st: State, c: int) -> None:
    """Losses raise it and predicted ones lower it, until the model agrees with what is seen.

    That catches what the mean field cannot, such as hot contents that share their holders.
    """
    estimate, replicas = st.estimates[c], st.contents[c].replicas
    elapsed = st.tally.age - estimate.appraised_at
    kept = estimate.handicap * max(1 - elapsed / _HANDICAP_SPAN, 0.0)
    predicted = estimate.loss_rate * elapsed * _handicap_per_loss(replicas)
    estimate.handicap = min(max(kept - predicted, 0.0), replicas / 2)


@inlined
def _decay(st: State, c: int) -> None:
    elapsed = st.tally.age - st.estimates[c].counted_at
    if elapsed > 0.01:
        st.estimates[c].counted_at = st.tally.age
        for w in range(WINDOWS):
            st.counts[c, w] *= math.exp(-elapsed / _SPANS[w])


@inlined
def _estimate_rate(st: State, c: int) -> float:
    """Take the longest window that no shorter one contradicts, which is Lepski's method.

    Returns the rate that a single request stands for.
    """
    tally, estimate = st.tally, st.estimates[c]
    longest = _exposure(tally.age, _SPANS[0])
    rate, horizon = st.counts[c, 0] / longest, _HORIZON
    for w in range(1, WINDOWS):
        count, exposure = st.counts[c, w], _exposure(tally.age, _SPANS[w])
        if abs(math.sqrt(count) - math.sqrt(rate * exposure)) > _ROOT_MARGIN:
            rate, horizon = count / exposure, max(_SPANS[w], _SHORTEST_HORIZON)
    load = 1 / max(tally.mean_gap * tally.servers, 1e-3)
    estimate.rate, estimate.trust = rate * load, horizon / _HORIZON
    return float(load / longest)


@inlined
def _exposure(age: float, span: float) -> float:
    return span if age > 10 * span else max(-span * math.expm1(-age / span), 1e-9)


@inlined
def _mean_theta(st: State) -> Any:
    tally, slots = st.tally, st.stored.shape[1]
    return tally.mean_busy / max(tally.servers - tally.mean_busy, 1.0) * (slots - 1) / slots


@outlined
def _unavailability(rate: float, replicas: int, theta: float) -> float:
    """π(0) in the mean-field chain."""
    term = total = 1.0
    for z in range(replicas):
        term *= (replicas - z) / (rate + (z + 1) * theta + 1e-9)
        total += term
        if total > 1 / _NEGLIGIBLE:
            return _NEGLIGIBLE / replicas
        if term < 1e-3 * total:
            break
    return 1 / total


@inlined
def with_one_more(unavailable: float, rate: float, replicas: int, theta: float) -> float:
    """π(0) with D + 1 replicas, from π(0) with D.

    Summing the chain gives this recursion, which is Erlang B's at θ = 0. It is exact, and since it
    stays in [0, 1] it needs no logarithms.
    """
    more = replicas + 1
    result = unavailable * (rate + more * theta) / (more * (1 + theta) + rate * unavailable)
    return max(result, 1e-250)
