"""What policies do with zones in the simulator, and how their bytes are counted."""

import csv
import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import edgecdn
from cdn_core.policies.recommended.zone_demand import ZoneDemand, share_in
from cdn_core.workload.demand import load_demand
from edgecdn.cli import saving
from edgecdn.simulator.simulation import Simulation
from edgecdn.studies.policies import NAMED, policy_overrides
from tests.zones.building import zoned

TWO = {"a": {"share": 0.6}, "b": {"share": 0.4}}
RELEASED_POLICY = Path(__file__).parents[1] / "compatibility" / "releases" / "5bc7632" / "policy.py"


def under(policy, scenario):
    return edgecdn.load_scenario(scenario, policy_overrides(policy, scenario.policy))


def simulate(scenario, policy="recommended", warmup=300, duration=300):
    return edgecdn.simulate(under(policy, scenario), warmup=warmup, duration=duration, runs=1)


def warmed(scenario, until):
    simulation = Simulation(scenario, load_demand(scenario))
    simulation.advance(until)
    return simulation


@pytest.mark.parametrize("policy", ["recommended", "lru", "hashing", "lrl-peer", "proportional"])
def test_one_zone_changes_no_figure(policy):
    named, plain = simulate(zoned({"a": {}}, {"a": 12}), policy), zoned({}, {None: 12})
    plain = simulate(plain, policy)
    assert (named.losses, named.origin_bytes, named.peer_bytes, named.local_share) == (
        *(plain.losses, plain.origin_bytes, plain.peer_bytes, plain.local_share),
    )
    assert (plain.zones, plain.cross_zone_bytes) == ([], 0)
    assert named.cost == plain.cost == pytest.approx(1 - plain.byte_offload)
    assert [(zone.name, zone.local_share) for zone in named.zones] == [("a", plain.local_share)]


def test_a_cache_that_is_blind_to_zones_serves_by_the_zones_shares_of_the_servers():
    """All its bytes pass through an edge, which is in the viewer's zone with this chance.

    Popular contents with few replicas do not spread evenly, hence a flat catalog. The standard
    error of 20,000 requests is then under 0.01.
    """
    result = simulate(zoned(TWO, {"a": 4, "b": 12}, traffic__zipf=0), "lru,zoning=blind")
    crossing = 1 - (0.6 * 0.25 + 0.4 * 0.75)
    assert result.cross_zone_bytes / result.bytes == pytest.approx(crossing, abs=0.03)
    assert result.local_share == pytest.approx((1 - crossing) * result.byte_offload, abs=0.03)
    assert result.cost == pytest.approx(1 - result.byte_offload + 0.25 * crossing, abs=0.01)


@pytest.mark.parametrize("policy", ["lru", "hashing", "recommended"])
def test_isolated_zones_are_as_good_as_clusters_of_their_own(policy):
    """Runs of this length differ by about 0.01 in the origin's share."""
    equal = {"catalog__size_cv": 0}
    both = simulate(
        zoned({"a": {}, "b": {}}, {"a": 8, "b": 8}, **equal), f"{policy},zoning=isolated"
    )
    alone = simulate(zoned({}, {None: 8}, **equal), policy)
    assert both.cross_zone_bytes == 0
    assert both.cost == pytest.approx(alone.cost, abs=0.025)


@pytest.mark.parametrize("slice_size", [0, "2 MB"])
@pytest.mark.parametrize("policy", [*NAMED, f"lru,file={RELEASED_POLICY}"])
def test_under_every_policy_the_zones_add_up_and_nothing_leaves_an_exclusive_one(
    policy, slice_size
):
    zones = {"a": {}, "own": {"exclusive": True}, "bare": {}}
    keys = {"catalog__slice_size": slice_size, "cluster__churn": {"uptime": 30, "downtime": 3}}
    keys |= {"policy__placement": "uniform", "catalog__contents": 300}
    result = simulate(zoned(zones, {"a": 4, "own": 4, None: 2}, **keys), policy, 20, 40)
    assert [zone.name for zone in result.zones] == ["a", "own", "bare", ""]
    for name in ("bytes", "origin_bytes"):
        assert sum(getattr(z, name) for z in result.zones) == pytest.approx(
            getattr(result, name), abs=9
        )
    assert sum(flow.bytes for flow in result.zone_flows) == pytest.approx(result.cross_zone_bytes)
    a, own, bare, _ = result.zones
    assert (
        own.bytes_out == bare.local_share == 0 < min(a.local_share, own.local_share, bare.bytes_in)
    )


@pytest.mark.parametrize("zoning", ["near-first", "nearest", "isolated", "blind"])
@pytest.mark.parametrize("policy", ["lru", "recommended"])
def test_a_zone_without_servers_is_served_by_the_others(policy, zoning):
    zones = {"a": {"share": 0}, "b": {"share": 0}, "bare": {"share": 1}}
    scenario = zoned(zones, {"a": 6, "b": 6}, catalog__contents=200)
    result = simulate(scenario, f"{policy},zoning={zoning}")
    assert result.byte_offload > 0.95
    assert result.zones[2].bytes_in >= result.byte_offload * result.bytes


def test_the_preset_stores_hot_contents_in_every_zone_and_cold_ones_once():
    names = "abcd"
    scenario = zoned({z: {} for z in names}, dict.fromkeys(names, 4), catalog__size_cv=0)
    engine = warmed(scenario, 2000).engine
    spread = np.array([len({*map(engine.zones.of, engine.holding(c))}) for c in range(2000)])
    cold = spread[200:][spread[200:] > 0]
    assert (spread[:10] == 4).all()
    assert len(cold) > 300
    assert (cold == 1).mean() > 0.95


@pytest.mark.parametrize("cross_zone_cost", [0.05, 0.9])
def test_the_preset_costs_less_than_lru_under_any_zoning(cross_zone_cost):
    zones = {"a": {"share": 0.5, "own_taste": 0.5}, "b": {"own_taste": 1}, "c": {}}
    scenario = zoned(zones, {"a": 4, "b": 8, "c": 3}, cluster__cross_zone_cost=cross_zone_cost)
    best, *others = edgecdn.compare(scenario, warmup=800, duration=300, runs=1).rows
    assert best.policy == "recommended"
    assert len(others) == 8
    assert best.result.cost < 0.97 * min(row.result.cost for row in others)


@pytest.mark.parametrize(("own_taste", "most_error"), [(0, 0.02), (1, 0.07)])
def test_the_preset_learns_each_zones_share_of_a_content(own_taste, most_error):
    """These contents have had 50 to 90 requests, of which a third have faded. Their raw shares
    would be off by about 0.06.

    To take the zones' tastes as equal where they are not would be off by over twice that.
    """

    def scenario(share):
        zones = {"a": {"own_taste": own_taste, "share": share}, "b": {"own_taste": own_taste}}
        return zoned(zones, {"a": 8, "b": 8})

    truth = 0.5 * load_demand(scenario(1)).shares / load_demand(scenario(0.5)).shares
    engine = warmed(scenario(0.5), 3000).engine
    tastes = next(m.memory for m in engine.modules if isinstance(m.memory, ZoneDemand))
    contents = np.flatnonzero(abs(engine.column("requests") - 70) <= 20)
    with np.errstate(over="ignore"):  # The hash is meant to overflow.
        learnt = np.array([share_in(tastes, c, 1) for c in contents])
    assert np.abs(learnt - truth[contents]).mean() < most_error
    assert np.abs(0.5 - truth[contents]).mean() >= 0.14 * own_taste


def test_a_policy_of_ones_own_can_read_zones(tmp_path):
    """This one serves from as far away as it can, and keeps losses only in the last zone."""
    (tmp_path / "far.py").write_text("""
from edgecdn.policy import *
def choose(st, own, c):
    best = NOBODY
    for holder in available_holders(st, c, 64):
        if best == NOBODY or zone_of(st, holder.server) != viewer_zone(st):
            best = holder.replica
    return best
def target(st, own, c):
    for s in range(server_count(st)):
        if zone_of(st, s) == zone_count(st) - 1 and may_take(st, s, c):
            return s if cross_zone_cost(st) == 0.25 else NOBODY
    return NOBODY
""")
    scenario = zoned(TWO, {"a": 4, "b": 4}, catalog__contents=20, traffic__load=0.1)
    result = simulate(scenario, f"lru,zoning=blind,file={tmp_path}/far.py")
    assert [use.bytes > 0 for use in result.classes] == [False, True]
    assert [(flow.source, flow.destination) for flow in result.zone_flows] == [("b", "a")]


def test_a_policy_that_knows_nothing_of_zones_cannot_break_an_exclusive_one(tmp_path):
    """It remembers its own holders, and names servers without asking `may_take`."""
    (tmp_path / "old.py").write_text("""
from edgecdn.policy import *
class Own(Memory):
    last = per_content(int)
def on_stored(st, own, r):
    own.last[content_of(st, r)] = r + 1
def choose(st, own, c):
    if own.last[c] and free_streams(st, server_of(st, own.last[c] - 1)):
        return own.last[c] - 1
    found = available_holders(st, c, 1)
    return found[0].replica if len(found) else NOBODY
def target(st, own, c):
    return 0 if replicas_of(st, c) == 0 and free_streams(st, 0) else NOBODY
""")
    zones = {"own": {"exclusive": True}, "b": {}}
    keys = {"catalog__contents": 20, "catalog__size_cv": 0, "traffic__load": 0.1}
    own, other = simulate(
        zoned(zones, {"own": 1, "b": 1}, **keys), f"lru,file={tmp_path}/old.py"
    ).zones
    assert own.local_share > 0.9
    assert own.bytes_out == 0
    assert other.origin_bytes == other.bytes


@pytest.mark.parametrize("placement", ["empty", "proportional"])
def test_memory_does_not_grow_as_zones_times_contents(placement):
    def peak(count):
        zones = {f"z{z}": {"own_taste": 0.5} for z in range(count)}
        keys = {"catalog__contents": 100_000, "policy__placement": placement}
        scenario = zoned(zones, dict.fromkeys(zones, 100 // count), **keys)
        tracemalloc.start()
        try:
            warmed(scenario, 10)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(2)  # This loads the compiled code.
    assert peak(100) - peak(2) < 100 * 100_000 / 4


def test_saved_results_have_the_zones_and_keep_their_names_as_text(tmp_path):
    result = simulate(zoned({'=a,"': {}, "b": {}}, {"b": 4}), "lru", 0, 20)
    saving.save(result, tmp_path / "r.json", "summary")
    saving.save(result, tmp_path / "r.csv", "summary")
    saved = json.loads((tmp_path / "r.json").read_text())
    (row,) = csv.DictReader((tmp_path / "r.csv").read_text().splitlines())
    flow = {"source": "b", "destination": '=a,"', "bytes": result.cross_zone_bytes}
    assert saved["zone_flows"] == [flow]
    assert saved["zones"][0]["bytes"] == int(row['zones.=a,".bytes']) == result.zones[0].bytes
    assert saved["cost"] == float(row["cost"]) == result.cost


def test_zones_on_servers_with_slots_are_refused():
    with pytest.raises(edgecdn.InputError, match=r"cluster.zones .* \[\[cluster.fleet\]\]"):
        edgecdn.simulate(edgecdn.load_scenario("demo", {"cluster.zones": [{"name": "a"}]}))
