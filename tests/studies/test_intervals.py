"""Intervals cover the mean over placements and traffic, and say when they cannot."""

import numpy as np
import pytest

import edgecdn
from cdn_core.workload.demand import load_demand
from edgecdn.studies.execution.run_lengths import DEFAULT_REQUESTS, choose_run_lengths
from edgecdn.studies.intervals import share_interval
from tests.clusters import STATIC

SMALL = {"cluster.servers": 30, "cluster.slots": 3, "catalog.contents": 20, "traffic.load": 0.6}


def scenario(overrides, name="demo"):
    return edgecdn.load_scenario(name, overrides)


@pytest.mark.parametrize(("traffic", "duration"), [({}, 5000), ({"traffic.drift": {}}, 500)])
def test_the_default_interval_covers_the_mean_over_seeds(traffic, duration):
    how = {"warmup": 20, "duration": duration, "workers": 1}
    results = [
        edgecdn.simulate(scenario(SMALL | STATIC | traffic | {"seed": seed}), **how)
        for seed in range(8)
    ]
    mean = np.mean([result.inefficiency for result in results])
    # At 95%, three misses in eight have a chance of 0.6%.
    assert sum(low <= mean <= high for low, high in (r.interval for r in results)) >= 6


def test_one_run_says_what_its_interval_leaves_out():
    assert "One run" in edgecdn.simulate(warmup=200, duration=50, runs=1).notes[0]


@pytest.mark.parametrize("policy", ["none", "lrl"])
def test_the_default_runs_share_the_default_requests(policy):
    loaded = scenario({"policy.eviction": policy})
    _, duration, runs, notes = choose_run_lengths(loaded, load_demand(loaded))
    assert (runs >= 4, notes) == (True, ())
    assert runs * duration * 160 == pytest.approx(DEFAULT_REQUESTS, rel=0.1)


def test_default_runs_outwait_a_drift_and_span_whole_days():
    loaded = scenario(STATIC | {"traffic.drift.time": 300, "traffic.daily.period": 777})
    lengths = choose_run_lengths(loaded, load_demand(loaded))
    assert (lengths.warmup, lengths.duration % 777) == (1500, 0)
    assert "short beside" in choose_run_lengths(loaded, load_demand(loaded), duration=100).notes[0]


def test_a_policy_that_has_not_settled_gets_a_note():
    def notes(warmup):
        empty = scenario({"policy.placement": "empty"})
        return " ".join(edgecdn.simulate(empty, warmup=warmup, duration=50, runs=6).notes)

    assert "still changing" in notes(0)
    assert "still changing" not in notes(500)


def test_the_interval_is_students_and_on_a_log_scale_above():
    margin = 4.303 * 0.001 / 3**0.5
    found = share_interval(np.array([1900, 2000, 2100]), np.full(3, 100_000), 1)
    assert found == pytest.approx((0.02 - margin, 0.02 * np.exp(margin / 0.02)), rel=1e-3)


@pytest.mark.parametrize("events", [[100, 60], [0, 1], [0, 0], [100, 100]])
def test_an_interval_is_of_shares(events):
    low, high = share_interval(np.array(events), np.full(2, 100), 100)
    assert 0 <= low <= sum(events) / 200 <= high <= 1
