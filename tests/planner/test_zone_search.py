"""The search in zones beside an exhaustive one, on a formula. tests/system does that on replays."""

import itertools

import numpy as np
import pytest

from cdn_core.scenario.file import load_scenario
from edgecdn.planner.inputs import Goal, PlanInputs
from edgecdn.planner.search.zone_search import new_search
from edgecdn.planner.sites import Sites
from edgecdn.planner.tariff import Tariff, Tier, Usage
from tests.planner.logs import server


def sites_of(peaks, streams):
    """A class for each number of streams in each zone."""
    zones = [{"name": f"z{z}"} for z in range(len(peaks))]
    fleet = [
        server(f"{zone['name']}-{n}", "1 GB", n, 1) | {"zone": zone["name"]}
        for n in streams
        for zone in zones
    ]
    scenario = load_scenario("isps", {"cluster.zones": zones, "cluster.fleet": fleet})
    return Sites(scenario, {}, np.array([0, *peaks]))


def test_streams_are_spread_by_peak_demand_with_the_large_servers_first():
    sites = sites_of([6, 3, 1], [1, 10])
    assert sites.spread((10, 0)) == (6, 3, 1, 0, 0, 0)
    assert sites.spread((10, 1)) == (2, 6, 2, 1, 0, 0)
    assert sites.spread((100_000, 0))[:3] == (60_000, 30_000, 10_000)
    assert sites.changed((6, 9, 1, 0, 0, 0), sites.kinds[0], -6)[:3] == (6, 3, 1)
    assert sites.scaled((1, 1, 1, 0, 0, 0), 2 / 3, round)[:3] == (1, 1, 0)
    assert sites_of([1, 1, 1], [1]).spread((4,)) == (2, 1, 1)


class Model:
    """Each zone serves what its storage and its streams allow, and open zones share the rest.

    Zones need different storage for the same demand, so spreading by demand is not enough.
    """

    def __init__(self, seed, zones, most, target=None):
        rng = np.random.default_rng(seed)
        self.shares = rng.dirichlet(np.ones(zones))
        self.needs = zones * self.shares * rng.uniform(0.3, 2, zones)
        self.is_open = rng.random(zones) > 0.3
        prices = tuple(np.repeat([3.0, 7.0], zones) * rng.uniform(0.8, 1.2, 2 * zones))
        goal = Goal(Tariff((Tier(30 * zones, None),)), target, cross_zone_cost=0.5)
        sites = sites_of(self.shares, [1, 3])
        self.inputs = PlanInputs(prices, goal, Usage(1e9, 0), 1, most, sites)

    def traffic(self, fleets):
        small, large = np.split(np.array(fleets, float).reshape(-1, 2 * len(self.shares)), 2, 1)
        power = small + 3 * large
        missed = (self.shares * np.exp(-power / self.needs)).sum(1)
        shared = 1 - np.exp(-(power * self.is_open).sum(1) / self.needs.sum())
        return 1e9 * missed * (1 - shared), 1e9 * missed * shared

    def searched(self):
        def usages(fleets):
            return [Usage(a, 0, 0, b) for a, b in zip(*self.traffic(fleets), strict=True)]

        search = new_search(self.inputs, usages, 400)
        search.survey((0,) * len(self.inputs.prices))
        search.descend()
        search.branch_and_bound(400)
        return search


@pytest.mark.parametrize("seed", range(8))
def test_probing_four_zones_comes_near_the_best_of_all_fleets(seed):
    most, target = (4,) * 4 + (2,) * 4, 0.99 if seed % 4 == 3 else None
    model = Model(seed, 4, most, target)
    every = np.array(list(itertools.product(*(range(n + 1) for n in most))))
    origin, crossing = model.traffic(every)
    costs = every @ model.inputs.prices + 120 * (origin + crossing / 2) / 1e9
    best = model.searched().best
    assert not best.shortfall
    assert best.cost <= 1.03 * costs[1 - origin / 1e9 >= (target or 0)].min()


def test_a_hundred_zones_take_no_more_replays_than_the_budget_and_one_round():
    model = Model(0, 100, (50,) * 200)
    search = model.searched()
    assert len(search.candidates) < 500
    assert search.best.cost < 0.5 * model.inputs.bill_before
