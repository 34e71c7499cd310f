"""What each policy and each kind of changing traffic does to a whole simulated cluster."""

import itertools

import numpy as np
import pytest

import edgecdn
from cdn_core.workload.demand import load_demand
from cdn_core.workload.stream import request_stream


def results(name, *policies, settings=None, warmup=500, duration=2000):
    scenario = edgecdn.load_scenario(name, settings)
    how = {"warmup": warmup, "duration": duration, "runs": 1}
    rows = edgecdn.compare(scenario, policies=policies, **how).rows
    return [next(row.result for row in rows if row.policy == policy) for policy in policies]


def test_the_demo_matches_an_independent_simulator():
    found = results("demo", "static", "lrl", "lrl-virtual", "lrl-scarcity", duration=5000)
    assert [r.inefficiency for r in found] == pytest.approx([0.04, 0.014, 0.016, 0.007], rel=0.1)
    assert len({r.requests for r in found}) == 1


def test_peer_copies_spare_the_data_center():
    origin, peer = results("demo", "lrl-virtual", "lrl-peer")
    assert origin.origin_copies > 0.95 * origin.losses
    assert peer.origin_copies < 0.05 * peer.losses


def test_damping_skips_that_share_of_the_moves():
    (damped,) = results("demo", "lrl,damping=0.75")
    assert damped.origin_copies / damped.losses == pytest.approx(0.25, abs=0.025)


def test_virtual_losses_at_the_end_of_a_service_do_the_same_job():
    at_request, at_end = results("demo", "lrl-virtual", "lrl-virtual,virtual_test=end")
    assert at_end.peer_copies > 0.5 * at_request.peer_copies
    assert at_end.inefficiency == pytest.approx(at_request.inefficiency, rel=0.3)


def test_the_coordinator_free_rule_is_biased_against_contents_with_many_replicas():
    plain, free = results("demo", "random", "random,coordinator_free=true")
    assert free.contents.replicas[0] < 0.8 * plain.contents.replicas[0]


def test_the_preset_beats_the_default_on_a_short_catalog_within_its_copy_budget():
    default, preset = results("demo", "lrl-virtual", "recommended")
    assert preset.origin_load < default.origin_load / 5
    assert preset.peer_copies < 0.01 * preset.requests


def test_the_preset_keeps_its_copy_budget_from_its_first_request():
    """A uniform start is far from what it wants, so it would copy much more if it could."""
    scenario = edgecdn.load_scenario(
        "demo", {"policy.preset": "recommended", "policy.placement": "uniform"}
    )
    for duration in (5, 10, 40):
        result = edgecdn.simulate(scenario, warmup=0, duration=duration, runs=1)
        assert 0 < result.peer_copies <= scenario.policy.copy_budget * result.requests


def test_the_preset_notices_when_its_hits_crowd_on_the_same_servers():
    """It takes room from them on whichever servers are idle, which leaves them the busy ones."""
    settings = {"cluster.servers": 400, "cluster.slots": 10, "catalog.contents": 500}
    settings |= {"traffic.zipf": 1.4, "traffic.load": 0.5, "traffic.daily": {}}
    scenario = edgecdn.load_scenario("demo", settings)
    policies = "recommended", "lrl,copy_source=through"
    best, other = edgecdn.compare(
        scenario, policies=policies, warmup=500, duration=1000, runs=1
    ).rows
    assert best.policy == "recommended" and best.result.origin_load < other.result.origin_load / 2


@pytest.mark.parametrize("start", ["proportional", "empty"])
def test_the_preset_learns_a_long_tail(start):
    (preset,) = results("long-tail", f"recommended,placement={start}", warmup=2000)
    assert preset.origin_load_interval[1] < 0.41


def test_the_preset_keeps_streams_of_large_servers_for_the_contents_that_only_they_store():
    fleet = [
        {"name": "home", "count": 60, "storage": "250 MB", "streams": 6},
        {"name": "rack", "count": 3, "storage": "5 GB", "streams": 40},
    ]
    settings = {"cluster.fleet": fleet, "catalog.contents": 5000, "traffic.zipf": 0.7}
    (preset,) = results("mixed", "recommended", settings=settings, warmup=1000, duration=500)
    assert 1 - preset.byte_offload < 0.048


def test_the_preset_does_not_learn_from_the_numbering_of_contents():
    def origin_load(weights):
        classes = [{"contents": 500, "weight": weight} for weight in weights]
        settings = {"traffic.classes": classes, "policy.placement": "empty"}
        return results("long-tail", "recommended", settings=settings)[0].origin_load

    assert origin_load([20, 4, 1]) == pytest.approx(origin_load([1, 4, 20]), rel=0.05)


def requests(change, until):
    scenario = edgecdn.load_scenario("demo", change)
    stream = request_stream(scenario, load_demand(scenario), 200)
    batches = itertools.takewhile(lambda batch: batch.times[0] < until, stream)
    times, contents, *_ = map(np.concatenate, zip(*batches, strict=True))
    return lambda start, end: np.bincount(contents[(start <= times) & (times < end)], minlength=60)


def test_drift_reorders_contents_and_keeps_the_law():
    counts = requests({"traffic.drift.time": 2000}, 8020)
    early, late = counts(0, 20), counts(8000, 8020)
    assert early.argmax() == 0 != late.argmax()
    assert late.max() == pytest.approx(early.max(), rel=0.15)


def test_a_release_makes_the_coldest_content_the_hit():
    counts = requests({"traffic.releases.every": 50}, 100)
    assert counts(0, 50).argmax() == counts(50, 100).argsort()[-2] == 0
    assert counts(0, 50)[counts(50, 100).argmax()] < 0.005 * 8000


def test_a_flash_crowd_adds_requests_for_one_cold_content():
    counts = requests({"traffic.flash": {"every": 200, "duration": 50, "extra": 0.5}}, 200)
    extra = counts(100, 150) - counts(0, 50)
    assert extra.argmax() >= 30
    assert extra.max() == pytest.approx(4000, abs=4 * 4000**0.5)
    assert counts(150, 200).sum() == pytest.approx(8000, abs=4 * 8000**0.5)


def test_the_daily_cycle_swings_the_load_about_its_mean():
    counts = requests({"traffic.daily": {"period": 400, "swing": 0.5}}, 400)
    halves = np.array([counts(0, 200).sum(), counts(200, 400).sum()]) / 32_000
    assert halves == pytest.approx([1 + 1 / np.pi, 1 - 1 / np.pi], abs=0.025)
