"""The simulator against exact answers and against the paper."""

import itertools

import numpy as np
import pytest
from typer.testing import CliRunner

import edgecdn
from cdn_core.model.erlang import erlang_b
from cdn_core.workload.demand import load_demand
from edgecdn.cli import app
from edgecdn.paper.reproducing import adaptation_time
from edgecdn.simulator.simulation import Simulation
from tests.clusters import STATIC, run


def simulate(name, overrides=None, **how):
    return edgecdn.simulate(edgecdn.load_scenario(name, overrides), **how)


def assert_covers(result, exact):
    """Twice the 95% margin is over four standard errors, and must still be a sharp test."""
    margin = result.interval[1] - result.interval[0]
    assert abs(result.inefficiency - exact) < margin < 0.05 * exact


@pytest.mark.parametrize("law", ["exponential", "constant", "lognormal"])
def test_servers_that_store_everything_lose_erlang_b_under_any_law(law):
    everything = {"cluster.servers": 10, "cluster.slots": 3, "catalog.contents": 3}
    result = simulate(
        "demo", STATIC | everything | {"traffic.service": law}, duration=10_000, runs=10
    )
    assert_covers(result, erlang_b(10, 8))


def test_a_tiny_placement_matches_its_markov_chain():
    tiny = {"cluster.servers": 4, "cluster.slots": 2, "catalog.contents": 4, "traffic.load": 0.6}
    scenario = edgecdn.load_scenario("demo", STATIC | tiny)
    demand = load_demand(scenario)
    engine, rates = Simulation(scenario, demand).engine, demand.shares * 2.4
    states = list(itertools.product((0, 1), repeat=4))
    generator, lost = np.zeros((16, 16)), np.zeros((16, 4))
    for i, busy in enumerate(states):
        flipped = [states.index((*busy[:s], 1 - busy[s], *busy[s + 1 :])) for s in range(4)]
        generator[i, flipped] = busy
        for c, rate in enumerate(rates):
            idle = [flipped[s] for s in range(4) if not busy[s] and c in engine.inventory(s)]
            generator[i, idle] += rate / max(len(idle), 1)
            lost[i, c] = rate * (not idle)
    generator -= np.diag(generator.sum(axis=1))
    law = np.linalg.lstsq(np.vstack([generator.T, np.ones(16)]), np.eye(17)[-1])[0]

    result = edgecdn.simulate(scenario, duration=4e5, runs=1)
    assert_covers(result, (law @ lost).sum() / 2.4)
    # Each content has over 20,000 losses, so 3% is about three standard errors.
    assert result.contents.loss_rates == pytest.approx(law @ lost, rel=0.03)


def test_the_seed_alone_decides_the_result():
    def counts(seed, workers):
        result = simulate("demo", {"seed": seed}, warmup=5, duration=200, runs=3, workers=workers)
        return result.run_inefficiencies.tolist()

    assert counts(1, 1) == counts(1, 3) != counts(2, 1)
    assert len(set(counts(1, 1))) == 3


def test_uncompiled_code_gives_the_same_result(monkeypatch):
    arguments = "simulate", "--set", "policy.preset=recommended", "--warmup", 0, "--duration", 8
    arguments += "--runs", 1
    compiled = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    assert run("edgecdn", *arguments).stdout.split("took")[0] == compiled.split("took")[0] != ""


def test_the_papers_class_model():
    result = simulate("paper-classes", duration=3000, runs=2)
    available = np.split(result.contents.mean_available, [200, 600])
    assert result.inefficiency == pytest.approx(9.68e-3, rel=0.03)
    assert [part.mean() for part in available] == pytest.approx([21.7, 7.28, 2.51], rel=0.01)


@pytest.mark.parametrize(
    ("zipf", "placement", "reference"),
    [(0.8, "proportional", 5.8e-3), (1.2, "proportional", 1.14e-2), (0.8, "asymptotic", 5.4e-4)],
)
def test_the_zipf_cases_match_an_independent_simulator(zipf, placement, reference):
    duration = 10 / reference  # About 36,000 losses, which come in bursts of tens.
    result = simulate(
        f"paper-zipf-{zipf}", {"policy.placement": placement}, duration=duration, runs=2
    )
    assert result.inefficiency == pytest.approx(reference, rel=0.1)


def test_lrl_evens_out_losses_and_virtual_losses_get_there_five_times_sooner():
    lrl = {"policy.eviction": "lrl"}
    settled = simulate("paper-zipf-0.8", lrl, warmup=6000, duration=4000, runs=2)
    by_quarter = settled.contents.loss_rates.reshape(4, -1).mean(axis=1)
    assert by_quarter.max() < 1.5 * by_quarter.min()

    final = settled.contents.replicas[-20:].mean()
    helped = simulate(
        "paper-zipf-0.8", lrl | {"policy.virtual_losses": True}, warmup=0, duration=1500, runs=2
    )
    assert adaptation_time(settled, final, 30) > 5 * adaptation_time(helped, final, 30)


def test_no_loss_gives_an_upper_bound_instead_of_certainty():
    result = simulate(
        "demo", STATIC | {"traffic.load": 0.01, "policy.placement": "uniform"}, duration=500, runs=1
    )
    assert (result.losses, result.interval[0]) == (0, 0)
    assert 2.99 / result.requests < result.interval[1] < 4 / result.requests


def test_slow_copies_cost_losses():
    instant, slow = (
        simulate("demo", {"cluster.copy_time": t}, warmup=200, duration=750, runs=4) for t in (0, 3)
    )
    assert slow.interval[0] > instant.interval[1]


def test_churn_cuts_services_short_at_the_failure_rate_and_takes_servers_away():
    churn = {"cluster.churn": {"uptime": 90, "downtime": 10}, "traffic.load": 0.5}
    result = simulate("demo", STATIC | churn, warmup=200, duration=5000, runs=1)
    # Near 5,000 failures hit a busy server: a standard error of 1.4%.
    assert result.interrupted == pytest.approx(
        result.series.busy_servers.mean() * 5000 / 90, rel=0.06
    )
    assert result.contents.replicas.sum() == pytest.approx(0.9 * 1200, rel=0.02)


@pytest.mark.parametrize(
    "how", [{"duration": 0}, {"warmup": -1}, {"runs": 0}, {"duration": np.nan}]
)
def test_impossible_timing_is_named(how):
    with pytest.raises(edgecdn.InputError, match=next(iter(how))):
        edgecdn.simulate(**how)
