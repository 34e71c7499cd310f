import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cdn_core.engine.dealing import deal
from cdn_core.model.placements import place_in_slots
from cdn_core.scenario.file import load_scenario
from cdn_core.workload.demand import load_demand


def counts(name, overrides=None, servers=None):
    scenario = load_scenario(name, overrides)
    return place_in_slots(scenario, load_demand(scenario), servers or scenario.cluster.servers)


def dealt(replicas, servers, slots):
    shape = [(servers, slots)]
    inventories = deal(replicas[None], np.ones_like(replicas), shape, np.random.default_rng(0))
    return np.array(inventories.rows())


@given(
    st.sampled_from(["uniform", "proportional", "asymptotic", "optimal"]),
    st.integers(1, 40),
    st.integers(1, 9) | st.just(40),
    st.integers(1, 50),
    st.floats(0, 6),
    st.floats(0.05, 2),
)
def test_a_placement_fills_every_slot_with_no_content_twice(
    placement, servers, slots, contents, zipf, load
):
    keys = (
        "policy.placement cluster.servers cluster.slots catalog.contents traffic.zipf traffic.load"
    )
    values = placement, servers, slots, contents, zipf, load
    replicas = counts("demo", dict(zip(keys.split(), values, strict=True)))
    slots = min(slots, contents)
    inventories = dealt(replicas, servers, slots)
    assert all(len(set(row)) == slots for row in inventories.tolist())
    assert np.array_equal(np.bincount(inventories.ravel(), minlength=contents), replicas)


def test_proportional_follows_popularity_up_to_its_cap():
    assert counts("paper-zipf-0.8")[-20:].mean() == pytest.approx(30, abs=0.5)
    assert counts("paper-zipf-1.2").max() == 1900


def test_given_replicas_scale_to_the_servers_that_joined():
    assert counts("paper-classes")[[0, 200, 999]].tolist() == [200, 67, 23]
    assert counts("paper-classes", servers=1900)[0] == 100


def test_contents_share_servers_as_often_as_chance_has_it():
    inventories = dealt(np.full(20, 1000), 5000, 4)
    holds = np.zeros((5000, 20))
    np.put_along_axis(holds, inventories, 1, axis=1)
    together = (holds.T @ holds)[np.triu_indices(20, 1)]
    # Each of the 190 pairs is near-Poisson with mean 1000 · 3/19; allow 4.5 deviations.
    assert np.abs(together - 3000 / 19).max() < 4.5 * (3000 / 19) ** 0.5
