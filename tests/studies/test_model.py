import itertools
import math

import numpy as np
import pytest

import edgecdn
from cdn_core.model import chain
from cdn_core.model.erlang import erlang_b
from cdn_core.model.losses import System
from cdn_core.model.optimal_slots import fewest_losses


def predict(name, model="averaged", **overrides):
    changes = {key.replace("__", "."): value for key, value in overrides.items()}
    return edgecdn.predict(edgecdn.load_scenario(name, changes), model=model)


@pytest.mark.parametrize("model", ["mean-field", "closed-form"])
def test_the_papers_table_is_matched(model):
    result = predict("paper-classes", model)
    assert result.inefficiency == pytest.approx(9.20e-3, rel=0.01)
    assert result.contents.mean_available[[0, 200, 600]] == pytest.approx(
        [21.6, 7.25, 2.5], rel=0.01
    )


@pytest.mark.parametrize(
    ("zipf", "placement", "mean_field", "simulated"),
    [
        (0.8, "proportional", 4.83e-3, 5.8e-3),
        (0.8, "asymptotic", 1.67e-4, 5.4e-4),
        (0.8, "optimal", 6.6e-5, 3.3e-4),
        (1.2, "proportional", 1.04e-2, 1.14e-2),
        (1.2, "asymptotic", 1.14e-4, 4.0e-4),
        (1.2, "optimal", 2.4e-5, 1.8e-4),
    ],
)
def test_an_independent_solution_and_an_independent_simulator_are_matched(
    zipf, placement, mean_field, simulated
):
    name = f"paper-zipf-{zipf}"
    result = predict(name, "mean-field", policy__placement=placement)
    assert result.inefficiency == pytest.approx(mean_field, rel=0.04)
    assert result.floor == pytest.approx(2.0e-7, rel=0.03)
    # That simulator's own runs differ by 1% at 5e-3, and by 5% at 2e-4.
    assert predict(name, policy__placement=placement).inefficiency == pytest.approx(
        simulated, rel=0.04 if simulated > 1e-3 else 0.1
    )


def static(servers, slots, contents, load):
    keys = "cluster.servers", "cluster.slots", "catalog.contents", "traffic.load"
    values = dict(zip(keys, (servers, slots, contents, load), strict=True))
    return edgecdn.load_scenario("demo", values | {"policy.eviction": "none"})


@pytest.mark.parametrize(("slots", "contents"), [(6, 1), (1, 1), (5, 5), (30, 12)])
@pytest.mark.parametrize(("servers", "load"), [(200, 0.95), (3, 0.5), (50, 2), (5000, 0.9)])
def test_servers_that_store_everything_lose_erlang_b(servers, slots, contents, load):
    result = edgecdn.predict(static(servers, slots, contents, load))
    assert result.inefficiency == pytest.approx(erlang_b(servers, servers * load), rel=1e-3, abs=0)


def test_servers_with_one_slot_are_an_erlang_system_for_each_content():
    contents = edgecdn.predict(static(200, 1, 3, 0.95)).contents
    exact = [erlang_b(*pool) for pool in zip(contents.replicas, contents.rates, strict=True)]
    assert contents.loss_rates / contents.rates == pytest.approx(exact)


@pytest.mark.parametrize("shape", [(100, 9, 10, 0.95), (100, 3, 6, 0.9), (20, 4, 8, 0.8)])
def test_the_way_to_that_limit_matches_the_simulator(shape):
    simulated = edgecdn.simulate(static(*shape), duration=2000, runs=8).inefficiency
    assert edgecdn.predict(static(*shape)).inefficiency == pytest.approx(simulated, rel=0.08)


@pytest.mark.parametrize(
    ("model", "shape"),
    [("closed-form", (200, 1, 10, 0.9)), ("mean-field", (200, 5, 5, 0.95))],
)
def test_a_formula_outside_its_range_says_so(model, shape):
    (note,) = edgecdn.predict(static(*shape), model=model).notes
    assert f"{model} model is outside its range" in note
    assert predict("paper-classes", model).notes == []


def test_the_asymptotic_placement_says_so_too():
    notes = predict("long-tail", policy__placement="asymptotic", policy__eviction="none").notes
    assert "outside its range" in notes[0]


def test_the_chain_by_hand():
    # D = 2, λ = 1, θ = 1: π(1)/π(0) = 2/2 and π(2)/π(1) = 1/3.
    assert chain.distribution(1, 2, 1) == pytest.approx(np.array([3, 3, 1]) / 7)


def test_erlang_b_by_its_definition():
    terms = [7.5**k / math.factorial(k) for k in range(11)]
    assert erlang_b(10, 7.5) == pytest.approx(terms[-1] / sum(terms))


@pytest.mark.parametrize("model", ["mean-field", "averaged"])
def test_the_distribution_agrees_with_the_other_figures(model):
    result = predict("demo", model)
    law, contents = result.distribution(30), result.contents
    assert law.sum() == pytest.approx(1)
    assert law[0] * contents.rates[30] == pytest.approx(contents.loss_rates[30])
    assert law @ np.arange(len(law)) == pytest.approx(contents.mean_available[30])


def test_the_optimal_placement_is_the_best_of_all():
    rates, theta = np.array([2.0, 0.7, 0.3, 0.05]), 1.5

    def losses(replicas):
        return sum(
            r * chain.distribution(r, d, theta)[0] for r, d in zip(rates, replicas, strict=True)
        )

    everything = (d for d in itertools.product(range(7), repeat=4) if sum(d) == 12)
    assert tuple(fewest_losses(System(rates, 6, 2), theta, 12)) == min(everything, key=losses)


@pytest.mark.parametrize("model", ["mean-field", "closed-form", "averaged"])
@pytest.mark.parametrize(
    "corner",
    [{"traffic__load": 3}, {"traffic__load": 1e-4}, {"cluster__slots": 1}, {"cluster__servers": 1}],
)
def test_corners_give_a_share(model, corner):
    result = predict("demo", model, **corner)
    assert max(1 - 1 / corner.get("traffic__load", 1), 0) - 1e-6 <= result.inefficiency <= 1


def test_it_says_when_a_scenario_is_outside_the_model():
    assert predict("paper-zipf-0.8").notes == []
    notes = " ".join(predict("demo", policy__matching="scarcity", traffic__drift={}).notes)
    assert all(word in notes for word in ("static", "scarcity", "drift"))
