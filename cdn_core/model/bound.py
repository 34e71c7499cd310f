"""Computes an upper bound on the byte offload, which no policy can beat.

The bound is the offload of one ideal server that has all the storage and all the streams. That
server may keep part of a content, and may start the measured time with any contents. This module
handles drawn traffic, and `log_bound` handles a replayed log.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from cdn_core.model.erlang import blocking
from cdn_core.model.log_bound import ReplayBound
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand, Floats
from cdn_core.workload.modulation import TrafficModulator, mean_levels
from cdn_core.workload.seeds import generator
from cdn_core.workload.slicing import SliceDemand, slice_demand, whole_demand

_LOAD_SAMPLES = 2048
"""The number of times at which a changing load is evaluated. More are slower and more exact."""
_SMOOTHING_SERVICES = 10
"""The load is averaged over this many residual service times, because the number of busy streams
cannot follow faster changes.
"""
_FEWEST_RANKINGS = 8
"""The fewest times at which a changing ranking is sampled, however large the catalog is."""
_MOST_RANKINGS = 128
"""The most times at which it is sampled, however small the catalog is."""
_RANKED_IN_ALL = 2_000_000
"""Between those limits, the samples rank this many contents in all. More cost time in proportion.
"""
_INTEGRATION_STEPS = 1000
"""The steps of the integral over the load, where large contents get the streams first."""

Span = tuple[float, float]


def offload_bound(
    scenario: Scenario, demand: Demand, start: float, end: float, run: int = 0
) -> float:
    """Return the bound for the requests from `start` to `end`, which are in mean service times."""
    largest = max(group.storage for group in scenario.groups if group.servers)
    demand = slice_demand(scenario, demand)
    fits = demand.footprints(scenario) <= largest
    if scenario.traffic.is_replay:
        return ReplayBound(scenario, demand, fits, start, end).of(scenario)
    return _of_drawn_traffic(scenario, demand, fits, (start, end), run)


def _of_drawn_traffic(
    scenario: Scenario, stored: Demand, fits: NDArray[np.bool_], span: Span, run: int
) -> float:
    """Store the most requested bytes at each moment, and lose Erlang B of the load on them.

    Both steps are concave, so using the mean ranking and the mean number of servers present can
    only raise the result, which therefore remains an upper bound. `stored` is the demand for the
    units that servers store, which may be slices, and `fits` marks those that fit on some server.
    """
    demand = whole_demand(stored)
    (start, end), rate = span, demand.request_rate(scenario)
    sizes, sent, lengths = stored.footprints(scenario), demand.sent, demand.lengths(scenario)
    owners, parts, fitting = _parts_that_fit(stored, fits)
    present = _share_present(scenario, span)
    storage, streams = present * scenario.storage, present * scenario.streams
    shares, kept = np.zeros(demand.contents), []
    for now in _popularities(scenario, demand, span, run):
        shares += now
        values = ((now * each)[owners] * parts for each in (sent, lengths))
        kept.append([_best_fill(each, sizes, storage) for each in values])
    shares /= len(kept)
    kept_bytes, kept_load = np.mean(kept, axis=0)

    residual = _residual_service(scenario, shares, lengths, demand.watch)
    moments = _moments(span, _LOAD_SAMPLES if scenario.traffic.changes else 1)
    usual, crowd = mean_levels(scenario, moments, _SMOOTHING_SERVICES * residual)
    cold = slice(demand.contents // 2, None)
    asked = usual.mean() * (shares @ sent) + crowd.mean() * sent[cold].mean()
    crowd_bytes = crowd.mean() * (sent * fitting)[cold].mean()
    by_storage = usual.mean() * kept_bytes + crowd_bytes

    # The ideal server gives its streams first to the requests that send most bytes per unit time.
    worth = sent / np.maximum(lengths, 1e-300)
    if scenario.cluster.fleet or math.isclose(worth.min(), worth.max()):
        loads = usual * kept_load + crowd * (lengths * fitting)[cold].mean()
        by_streams = worth.max() * np.mean(loads * (1 - blocking(streams, rate * loads)))
    else:
        order, steps = (
            np.argsort(-worth),
            np.linspace(0, usual.mean() * kept_load, _INTEGRATION_STEPS + 1),
        )
        spent, gained = (
            np.append(0, usual.mean() * (shares * x)[order].cumsum()) for x in (lengths, sent)
        )
        served = np.diff(steps * (1 - blocking(streams, rate * steps))) / steps[1]
        by_streams = served @ np.diff(np.interp(steps, spent, gained)) + crowd_bytes
    # All streams are idle at time 0, so a short warm-up lets them serve one extra round.
    by_streams += demand.mean_sent * streams * math.exp(-start / residual) / (rate * (end - start))
    return min(float(min(by_storage, by_streams) / asked), 1.0) if asked else 1.0


def _parts_that_fit(
    stored: Demand, fits: NDArray[np.bool_]
) -> tuple[NDArray[np.int64] | slice, Floats, Floats]:
    """Return each stored unit's content, and its share of the bytes asked of that content.

    The share is 0 for a unit that fits nowhere. The last array adds the shares up by content.
    """
    if not isinstance(stored, SliceDemand):
        return slice(None), fits.astype(np.float64), fits.astype(np.float64)
    owners = stored.cut.content_of
    parts = fits * stored.bytes_asked / np.maximum(stored.whole.sent, 1e-300)[owners]
    return owners, parts, stored.cut.totals(parts)


def _best_fill(values: Floats, sizes: NDArray[np.int64], storage: float) -> float:
    """Solve the fractional knapsack problem: the most value that fits in `storage`."""
    if sizes.sum() <= storage:
        return float(values.sum())
    order = np.argsort(-values / sizes, kind="stable")
    taken, gained = (np.append(0.0, each[order].cumsum()) for each in (sizes, values))
    return float(np.interp(storage, taken, gained))


def _popularities(scenario: Scenario, demand: Demand, span: Span, run: int) -> Iterator[Floats]:
    """Yield each content's share of the requests, at several times if that can change the bound.

    It can when the ranking changes and the contents differ in size.
    """
    traffic, contents = scenario.traffic, demand.contents
    if not (traffic.drift or traffic.releases) or np.ptp(demand.sent) == np.ptp(demand.sizes) == 0:
        yield demand.shares
        return
    changes = TrafficModulator(scenario, contents, generator(scenario.seed, "bound", run))
    count = min(max(_RANKED_IN_ALL // contents, _FEWEST_RANKINGS), _MOST_RANKINGS)
    for moment in _moments(span, count):
        shares = np.empty(contents)
        shares[changes.at_rank(np.full(contents, moment), np.arange(contents))] = demand.shares
        yield shares


def _moments(span: Span, count: int) -> Floats:
    """Spread times over the span by the golden ratio, so that they resonate with no period."""
    shares = np.sort((0.5 + np.arange(count) * 0.6180339887) % 1)
    return np.asarray(np.interp(shares, (0, 1), span))


def _share_present(scenario: Scenario, span: Span) -> float:
    """Return the mean share of the servers that are present during the span.

    All are present at time 0, and under churn the share decays exponentially to its stationary
    value.
    """
    if (churn := scenario.cluster.churn) is None:
        return 1.0
    memory, (start, end) = 1 / (1 / churn.uptime + 1 / churn.downtime), span
    lag = memory * (math.exp(-start / memory) - math.exp(-end / memory)) / (end - start)
    return 1 - churn.downtime / (churn.uptime + churn.downtime) * (1 - lag)


def _residual_service(scenario: Scenario, shares: Floats, lengths: Floats, watch: float) -> float:
    """Estimate the mean time that a service under way has left, as at least one mean service."""
    traffic = scenario.traffic
    is_lognormal = traffic.service == "lognormal" and not scenario.cluster.fleet
    square = 1 + traffic.service_cv**2 if is_lognormal else float(shares @ lengths**2)
    # Viewers who leave at random points multiply the mean square by 2 / (1 + watch).
    return max(square / (1 + watch), 1.0)
