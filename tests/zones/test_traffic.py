"""Generated requests with zones: their shares, their tastes and their hours of peak."""

import itertools

import numpy as np
import pytest

from cdn_core.workload.demand import load_demand
from cdn_core.workload.modulation import mean_levels
from cdn_core.workload.stream import Requests, request_stream
from tests.zones.building import zoned


def requests_of(scenario, batches=25):
    stream = itertools.islice(request_stream(scenario, load_demand(scenario)), batches)
    return Requests(*map(np.concatenate, zip(*stream, strict=True)))


def test_each_zone_asks_for_its_share_and_follows_its_own_ranking_as_far_as_it_is_told():
    """With 200,000 requests, the standard error of each share here is under 0.002."""
    zones = {"a": {"share": 0.5}, "b": {"share": 0.3, "own_taste": 1}, "c": {"own_taste": 0.4}}
    scenario = zoned(zones, {"a": 4}, traffic__zipf=1.2)
    requests, demand = requests_of(scenario), load_demand(scenario)
    assert np.bincount(requests.zones) / len(requests.zones) == pytest.approx(
        [0, 0.5, 0.3, 0.2], abs=0.008
    )
    a, b, c = (np.bincount(requests.contents[requests.zones == z], None, 2000) for z in (1, 2, 3))
    top = demand.ranked_shares[0]
    assert b.argmax() != a.argmax() == 0
    assert [a[0] / a.sum(), b.max() / b.sum(), c[0] / c.sum()] == pytest.approx(
        [top, top, 0.6 * top], abs=0.008
    )
    assert (a + b + c) / len(requests.zones) == pytest.approx(demand.shares, abs=0.004)


def test_zones_peak_at_their_own_hours_and_the_bound_knows_their_sum():
    """Each hour has about 4,000 requests of each zone, so the counts are within 5% or so."""
    daily = {"period": 24, "swing": 0.8}
    scenario = zoned(
        {"a": {"peak_hour": 3}, "b": {"peak_hour": 20}}, {"a": 4}, traffic__daily=daily
    )
    requests, hours = requests_of(scenario, 45), np.arange(24) + 0.5
    counts = [np.bincount(requests.times[requests.zones == z].astype(int) % 24) for z in (1, 2)]
    for count, peak in zip(counts, (3, 20), strict=True):
        wave = 1 + 0.8 * np.cos((hours - peak) * 2 * np.pi / 24)
        assert count / count.mean() == pytest.approx(wave, abs=0.08)
    total = sum(counts)
    assert total / total.mean() == pytest.approx(mean_levels(scenario, hours, 1)[0], abs=0.06)
