import itertools

import numpy as np
import pytest
from scipy import stats

from cdn_core.scenario.file import load_scenario
from cdn_core.workload.demand import load_demand
from cdn_core.workload.stream import request_stream


def sample(overrides=None, name="demo", batches=25):
    scenario = load_scenario(name, overrides)
    stream = request_stream(scenario, load_demand(scenario), scenario.cluster.servers)
    return [*map(np.concatenate, zip(*itertools.islice(stream, batches), strict=True))][:3]


def test_the_seed_fixes_the_stream_and_the_policy_does_not_touch_it():
    first, same, other = sample(), sample({"policy.eviction": "none"}), sample({"seed": 2})
    for a, b, c in zip(first, same, other, strict=True):
        assert np.array_equal(a, b)
        assert not np.array_equal(a, c)


def test_arrivals_are_poisson_at_the_scenarios_load():
    times, _, _ = sample()
    assert stats.kstest(np.diff(times) * 0.8 * 200, "expon").pvalue > 1e-3


@pytest.mark.parametrize(
    ("name", "weights"),
    [
        ("demo", np.arange(1, 61) ** -1.2),
        ("paper-classes", np.repeat([9, 3, 1], [200, 400, 400])),
    ],
)
def test_contents_follow_their_popularity(name, weights):
    _, contents, _ = sample(name=name)
    expected = weights / weights.sum() * len(contents)
    assert stats.chisquare(np.bincount(contents), expected).pvalue > 1e-3


@pytest.mark.parametrize(
    ("law", "deviation"), [("exponential", 1), ("constant", 0), ("lognormal", 0.5)]
)
def test_every_service_law_has_mean_one(law, deviation):
    # 200,000 draws put the standard error of either figure near 0.003.
    _, _, services = sample({"traffic.service": law, "traffic.service_cv": 0.5})
    assert services.mean() == pytest.approx(1, abs=0.012)
    assert services.std() == pytest.approx(deviation, abs=0.012)
