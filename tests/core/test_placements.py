import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cdn_core.engine.initial_placement import deal
from cdn_core.errors import InputError
from cdn_core.model.placements import place
from cdn_core.scenario.cluster import Group
from cdn_core.scenario.file import load_scenario
from cdn_core.workload.demand import load_demand


def counts(name, overrides=None, servers=None):
    scenario = load_scenario(name, overrides)
    joined = scenario.groups[0]._replace(servers=servers or scenario.cluster.servers)
    return place(scenario, load_demand(scenario), [joined])[0]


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


GROUPS = st.builds(
    Group, st.just("g"), st.integers(0, 12), st.integers(1, 9000), st.integers(1, 50)
)


@given(
    st.sampled_from(["uniform", "proportional", "asymptotic", "optimal"]),
    st.lists(GROUPS, min_size=1, max_size=3),
    st.integers(1, 60),
    st.sampled_from([0, 2]),
    st.floats(0, 3),
    st.floats(0.05, 2),
)
def test_a_placement_in_bytes_keeps_to_each_groups_storage_and_uses_it(
    placement, groups, contents, cv, zipf, load
):
    keys = (
        "policy.placement catalog.contents catalog.size catalog.size_cv traffic.zipf traffic.load"
    )
    values = placement, contents, 100, cv, zipf, load
    scenario = load_scenario("homes", dict(zip(keys.split(), values, strict=True)))
    demand = load_demand(scenario)
    sizes = demand.footprints(scenario)
    for row, (_, servers, storage, _) in zip(place(scenario, demand, groups), groups, strict=True):
        fits = sizes <= storage
        assert 0 <= row.min() <= row.max() <= servers
        assert not row[~fits].any()
        usable = servers * min(storage if cv else storage // 100 * 100, sizes[fits].sum())
        assert usable - sizes[fits].max(initial=0) <= row @ sizes <= usable


def test_the_optimal_placement_puts_hot_contents_where_streams_are_and_cold_where_storage_is():
    scenario = load_scenario("mixed", {"policy.placement": "optimal"})
    demand = load_demand(scenario)
    home, archive, rack = place(scenario, demand)
    heat = [np.average(demand.shares, weights=row) for row in (home, rack, archive)]
    assert heat[0] > 3 * heat[1] > 3 * heat[2]


def test_given_replicas_are_shared_between_classes_or_refused_if_they_cannot_fit():
    def given(replicas):
        classes = [{"contents": 100, "weight": 1, "replicas": replicas}]
        return load_scenario("mixed", {"policy.placement": "given", "traffic.classes": classes})

    replicas = place(given(20), load_demand(given(20)))
    assert (replicas.sum(axis=0) == 20).all()
    assert replicas.mean(axis=1) == pytest.approx([10.8, 7.2, 2])
    with pytest.raises(InputError, match="the fleet has room for 165"):
        load_scenario(given(20), {"catalog.size": "4 GB"})
