"""The byte offload that no policy can beat: that of one server with all storage and all streams.

It may keep part of a content, and it starts the measured time with whatever it likes.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from cdn_core.model.erlang import blocking
from cdn_core.model.log_bound import replay_bound
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand, Floats
from cdn_core.workload.modulation import TrafficModulator, mean_levels
from cdn_core.workload.seeds import generator

_LOAD_SAMPLES = 2048
"""At which a load that changes is looked at."""
_SMOOTHING_SERVICES = 10
"""Streams feel the load of about so many residual service times, so faster changes average out."""
_FEWEST_RANKINGS, _MOST_RANKINGS, _RANKED_IN_ALL = 8, 128, 2_000_000
_INTEGRATION_STEPS = 1000

Span = tuple[float, float]


def offload_bound(
    scenario: Scenario, demand: Demand, start: float, end: float, run: int = 0
) -> float:
    """For the requests from `start` to `end`, in mean services."""
    largest = max(group.storage for group in scenario.groups if group.servers)
    fits = demand.footprints(scenario) <= largest
    if scenario.traffic.is_replay:
        return replay_bound(scenario, demand, fits, start, end)
    return _of_drawn_traffic(scenario, demand, fits, (start, end), run)


def _of_drawn_traffic(
    scenario: Scenario, demand: Demand, fits: NDArray[np.bool_], span: Span, run: int
) -> float:
    """The most popular bytes of each moment, and then Erlang B.

    Both are concave, so means over the ranking and over the servers present can only raise them.
    """
    (start, end), rate = span, demand.request_rate(scenario)
    sizes, sent, lengths = demand.footprints(scenario), demand.sent, demand.lengths(scenario)
    present = _share_present(scenario, span)
    storage, streams = present * scenario.storage, present * scenario.streams
    shares, kept = np.zeros(demand.contents), []
    for now in _popularities(scenario, demand, span, run):
        shares += now
        kept.append([_best_fill(now * fits * each, sizes, storage) for each in (sent, lengths)])
    shares /= len(kept)
    kept_bytes, kept_load = np.mean(kept, axis=0)

    residual = _residual_service(scenario, shares, lengths)
    moments = _moments(span, _LOAD_SAMPLES if scenario.traffic.changes else 1)
    usual, crowd = mean_levels(scenario.traffic, moments, _SMOOTHING_SERVICES * residual)
    cold = slice(demand.contents // 2, None)
    asked = usual.mean() * (shares @ sent) + crowd.mean() * sent[cold].mean()
    crowd_bytes = crowd.mean() * (sent * fits)[cold].mean()
    by_storage = usual.mean() * kept_bytes + crowd_bytes

    # Streams may be kept for the requests that send most in their time, so those are served first.
    worth = sent / np.maximum(lengths, 1e-300)
    if scenario.cluster.fleet or math.isclose(worth.min(), worth.max()):
        loads = usual * kept_load + crowd * (lengths * fits)[cold].mean()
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
    # Streams that start idle take one round of requests more.
    by_streams += demand.mean_sent * streams * math.exp(-start / residual) / (rate * (end - start))
    return min(float(min(by_storage, by_streams) / asked), 1.0) if asked else 1.0


def _best_fill(values: Floats, sizes: NDArray[np.int64], storage: float) -> float:
    """The most value that `storage` holds, where part of a content has that part of its value."""
    if sizes.sum() <= storage:
        return float(values.sum())
    order = np.argsort(-values / sizes, kind="stable")
    taken, gained = (np.append(0.0, each[order].cumsum()) for each in (sizes, values))
    return float(np.interp(storage, taken, gained))


def _popularities(scenario: Scenario, demand: Demand, span: Span, run: int) -> Iterator[Floats]:
    """Each content's share of the requests, at several times if ranks move over unequal sizes."""
    traffic, contents = scenario.traffic, demand.contents
    if not (traffic.drift or traffic.releases) or np.ptp(demand.sent) == np.ptp(demand.sizes) == 0:
        yield demand.shares
        return
    changes = TrafficModulator(traffic, contents, generator(scenario.seed, "bound", run))
    count = min(max(_RANKED_IN_ALL // contents, _FEWEST_RANKINGS), _MOST_RANKINGS)
    for moment in _moments(span, count):
        shares = np.empty(contents)
        shares[changes.at_rank(np.full(contents, moment), np.arange(contents))] = demand.shares
        yield shares


def _moments(span: Span, count: int) -> Floats:
    """Evenly spread, by the golden ratio, so that they fall in step with no period."""
    shares = np.sort((0.5 + np.arange(count) * 0.6180339887) % 1)
    return np.asarray(np.interp(shares, (0, 1), span))


def _share_present(scenario: Scenario, span: Span) -> float:
    """All servers are there at first, and the share that is away rises to its lasting value."""
    if (churn := scenario.cluster.churn) is None:
        return 1.0
    memory, (start, end) = 1 / (1 / churn.uptime + 1 / churn.downtime), span
    lag = memory * (math.exp(-start / memory) - math.exp(-end / memory)) / (end - start)
    return 1 - churn.downtime / (churn.uptime + churn.downtime) * (1 - lag)


def _residual_service(scenario: Scenario, shares: Floats, lengths: Floats) -> float:
    """The mean time left of a service under way, taken to be at least one mean service."""
    traffic = scenario.traffic
    is_lognormal = traffic.service == "lognormal" and not scenario.cluster.fleet
    square = 1 + traffic.service_cv**2 if is_lognormal else float(shares @ lengths**2)
    return max(square / 2, 1.0)
