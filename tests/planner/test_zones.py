"""Plans for scenarios with zones."""

import json
from typing import get_args

import pytest

import edgecdn
from cdn_core.scenario.file import load_scenario
from cdn_core.scenario.policy import Zoning
from edgecdn.planner.output import wording
from edgecdn.planner.search import sampling
from edgecdn.studies.policies import NAMED
from tests.planner.logs import BOX, DISK, START, server, server_options, write_log, write_zoned_log

ODD_NAME = '<b>"Süd" & ' + "x" * 50
SMALL = {"requests": 600, "contents": 60, "hours": 1}


def planned(log, *classes, zones, policy="recommended", **terms):
    options = server_options(*classes, zones=zones, cross_zone_cost=0.5)
    options["overrides"] |= {"policy.preset": policy} if policy else {}
    terms = terms or {"price_per_gb": 0.05}
    return edgecdn.plan(log, viewer_rate="5 Mbit/s", **options, **terms)


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    """The first zone is exclusive, the last has no viewers, and a fifth of the viewers no zone."""
    log = tmp_path_factory.mktemp("zones") / "log.csv"
    first, second, _ = write_zoned_log(log, [0.5, 0.3, 0.2], **SMALL)
    log.write_text(log.read_text().replace("/v/0,", "/v/0?ip=10.0.7.7,"))
    zones = [first | {"exclusive": True}, second | {"name": ODD_NAME}, {"name": "idle"}]
    own = DISK | {"zone": ODD_NAME, "price": 5, "streams": 4}
    terms = {"price_per_gb": "0.08:1TB,0.04", "price_per_mbit": 1, "price_per_request": 1e-6}
    return planned(log, BOX, own, zones=zones, reserve=0.1, keep_query=True, **terms)


def test_classes_go_only_where_they_may_and_an_exclusive_zone_sends_nothing(plan):
    assert {each.zone for each in plan.fleet if each.name == "disk"} == {ODD_NAME}
    assert (
        {"z0"} <= {each.zone for each in plan.fleet if each.name == "box"} <= {"z0", ODD_NAME, None}
    )
    assert [zone.name for zone in plan.zones] == ["z0", ODD_NAME, "idle", ""]
    assert plan.zones[0].bytes_out == plan.zones[2].bytes == 0
    assert any("are in no zone" in note for note in plan.notes)
    assert any("for viewers in no zone" in text for text in wording.warnings(plan))
    assert plan.server_cost == sum(each.count * each.price for each in plan.fleet)


def test_the_bytes_between_zones_cost_a_share_of_the_origins_mean_price(plan):
    def bytes_bill(when):
        sent, rate = getattr(plan.monthly_bytes, when), getattr(plan.p95_bits_per_second, when)
        return (0.04 * sent + 0.04 * min(sent, 1e12)) / 1e9 + rate / 1e6

    price = 0.5 * bytes_bill("before") / plan.monthly_bytes.before
    crossing = plan.cross_zone_bytes * plan.monthly_bytes.before / plan.bytes
    assert plan.assumptions.cross_zone_price_per_gb == pytest.approx(1e9 * price)
    assert plan.monthly_cross_zone_bytes == pytest.approx(crossing)
    assert plan.cross_zone_bill == pytest.approx(price * crossing) != 0
    parts = plan.server_cost, plan.cross_zone_bill, 1e-6 * plan.monthly_requests.after
    assert plan.monthly_cost.after == pytest.approx(sum(parts) + bytes_bill("after"))
    assert plan.one_server_down.monthly_cost > plan.monthly_cost.after


def test_the_saved_scenario_reproduces_the_plan(plan, tmp_path):
    plan.save_scenario(path := tmp_path / "plan.toml")
    online = [(each.zone, each.count - each.spare) for each in plan.fleet if each.count]
    fleet = load_scenario(path).cluster.fleet
    assert [(each.zone, each.count) for each in fleet if each.count] == online
    result = edgecdn.simulate(path, workers=1)
    for name in ("byte_offload", "local_share", "cost"):
        assert getattr(result, name) == pytest.approx(getattr(plan, name), rel=1e-6)
    for ours, theirs in zip(plan.zones, result.zones, strict=True):
        assert ours.bytes_in * result.runs == pytest.approx(theirs.bytes_in, rel=1e-6)


def test_size_grows_a_class_in_its_zone_and_reports_the_zones(plan):
    sizing = edgecdn.size(plan.scenario, offload=0.5, vary="z0-box", runs=2, workers=1)
    assert sizing.scenario.cluster.zones == plan.scenario.cluster.zones
    assert sizing.zones == sizing.result.zones != []
    assert sizing.byte_offload >= 0.5


def test_the_report_and_the_json_show_zones_and_no_address(plan, tmp_path):
    plan.save_report(path := tmp_path / "plan.html")
    page, data = path.read_text(), plan.to_dict()
    assert "<td>&lt;b&gt;&#34;Süd&#34; &amp; x" in page
    assert "<b>" not in page
    assert {"zones", "zone_flows", "cross_zone_bytes", "local_share", "cost"} <= {*data}
    assert data["fleet"][0]["zone"] == "z0"
    assert "?ip=(address)" in page
    assert ".7.7" not in page + json.dumps(data, default=str)


def test_a_backtest_does_not_know_where_the_later_viewers_are(tmp_path):
    rows = write_log(log := tmp_path / "log.csv", **SMALL)
    split = (START + rows[-1][0]) / 2 + 300
    lines = (f"{t},/v/{c},{b},10.{int(t > split)}.0.1\n" for t, c, b in rows)
    log.write_text("time,url,bytes,client_ip\n" + "".join(lines))
    zones = [{"name": f"z{z}", "networks": f"10.{z}.0.0/16"} for z in (0, 1)]
    plan = planned(log, server("box", "2 GB", 30, 40), zones=zones)
    test = plan.backtest
    assert {each.zone for each in plan.fleet} == {"z0", "z1"}
    assert [(each.zone, each.count) for each in test.fleet] == [("z0", 1)]

    def origin_and_servers(cost, offload):
        return 40 + cost.before * (1 - offload)

    early = origin_and_servers(test.planned_monthly_cost, test.planned_byte_offload)
    assert test.planned_monthly_cost.after == pytest.approx(early)
    # Most of the later half's bytes cross, at half the price.
    late = origin_and_servers(test.monthly_cost, test.byte_offload)
    assert 0.25 < (test.monthly_cost.after - late) / test.monthly_cost.before <= 0.5


def test_a_spent_quota_gives_local_and_crossing_bytes_to_the_origin(tmp_path):
    zones = write_zoned_log(log := tmp_path / "log.csv", [0.6, 0.4], **SMALL)
    capped = server("box", "2 GB", 30, 150) | {"zone": "z0", "quota": "5 TB"}
    plan = planned(log, capped, zones=zones)
    free = edgecdn.simulate(plan.scenario, workers=1)
    kept = plan.byte_offload / free.byte_offload
    assert kept < 0.9
    assert plan.local_share == pytest.approx(kept * free.local_share, rel=0.01)
    assert plan.cross_zone_bytes == pytest.approx(
        kept * free.cross_zone_bytes / free.runs, rel=0.01
    )
    assert sum(zone.origin_bytes for zone in plan.zones) == pytest.approx(plan.origin_bytes)


def test_a_log_without_addresses_is_planned_by_the_zones_shares(tmp_path):
    write_log(log := tmp_path / "log.csv", **SMALL)
    zones = [{"name": "a", "share": 0.97}, {"name": "b", "share": 0.03}]
    plan = planned(log, server("box", "2 GB", 30, 40), zones=zones, policy=None)
    assert [(each.zone, each.count) for each in plan.fleet] == [("a", 1)]
    assert any("drawn by their shares" in note for note in plan.notes)


def test_a_sample_of_a_long_log_plans_each_zone_as_the_whole_log_does(tmp_path, monkeypatch):
    zones = write_zoned_log(log := tmp_path / "log.csv", [0.7, 0.3], requests=9000, contents=900)
    box = server("box", "20 GB", 3, 20)
    whole = planned(log, box, zones=zones)
    monkeypatch.setattr(sampling, "REQUESTS", 2000)
    monkeypatch.setattr(sampling, "_MOST_SHARE_OF_BYTES", 1 / 100)
    sampled = planned(log, box, zones=zones)
    assert sampled.sample.requests < 4500
    assert sampled.monthly_cost.after == pytest.approx(whole.monthly_cost.after, rel=0.03)
    assert [zone.bytes for zone in sampled.zones] == [zone.bytes for zone in whole.zones]


def test_the_curves_lru_has_the_zoning_under_which_it_costs_least(plan):
    def lru(zoning):
        policy = {"placement": "empty", **NAMED["lru"], "zoning": zoning}
        return edgecdn.simulate(load_scenario(plan.scenario, {"policy": policy}), workers=1)

    results = sorted(map(lru, get_args(Zoning)), key=lambda result: result.cost)
    (point,) = (each for each in plan.curve if each.monthly_cost == plan.monthly_cost.after)
    # The curve has one run, which may rank two close zonings the other way round.
    close = [each.byte_offload for each in results if each.cost < results[0].cost + 0.01]
    assert len(close) < len(results)
    assert min(close) - 0.01 < point.lru_byte_offload < max(close) + 0.01


def test_where_edges_do_not_pay_every_zone_is_served_by_the_origin(tmp_path):
    zones = write_zoned_log(log := tmp_path / "log.csv", [0.6, 0.4], **SMALL)
    plan = planned(log, BOX, zones=zones, price_per_gb=1e-4)
    assert (plan.cost, plan.cross_zone_bytes, plan.cross_zone_bill) == (1, 0, 0)
    assert [zone.origin_bytes for zone in plan.zones] == [zone.bytes for zone in plan.zones]
    assert plan.runner_up.cross_zone_bill > 0
