"""Tiers, fees, quotas, durations and the viewers' rate, on logs whose answers are plain to see."""

import numpy as np
import pytest

import edgecdn
from edgecdn.planner.output import wording
from edgecdn.planner.tariff import Tariff, parse_tiers
from tests.planner.logs import server

START, DAY, MB, GB, TB = 1_767_225_600, 86_400, 10**6, 10**9, 10**12
ROOMY = server("roomy", "1 TB", 1000, 5)


@pytest.fixture
def plan_of(tmp_path):
    def plan(rows, *classes, header="time,url,bytes", keys=None, **terms):
        lines = (",".join(map(str, (START + t, *rest))) for t, *rest in rows)
        (log := tmp_path / "log.csv").write_text("\n".join([header, *lines]))
        overrides = {
            "policy.eviction": "lru",
            **({"cluster.fleet": list(classes)} if classes else {}),
        }
        return edgecdn.plan(log, overrides=overrides | (keys or {}), **terms)

    return plan


def a_month(size=20 * MB, query=""):
    """A thousand requests for four contents, in exactly 30 days."""
    return [
        (round(i * 30 * DAY / 999), f"/{i % 4}.bin{query.format(i)}", size) for i in range(1000)
    ]


@pytest.mark.parametrize(("terabytes", "cost"), [(0.5, 0), (1, 0), (4, 255), (12, 765 + 120)])
def test_each_tier_holds_up_to_a_months_total(terabytes, cost):
    tariff = Tariff(parse_tiers("0:1TB, 0.085:10 TB,0.06"))
    assert tariff.for_volume(terabytes * TB) == pytest.approx(cost)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,05", "every tier but the last"),
        ("0.1:1TB", "every tier but the last"),
        ("0.1:10TB,0.2:1TB,0", "limits rise"),
        ("0.1:0TB,0", "limits rise"),
        ("0.1:10,0", "needs a unit"),
        ("0.1:10Tb,0", "bits or bytes"),
        ("$1", "not a price"),
        ("nan", "from 0 to"),
    ],
)
def test_bad_tiers_name_their_fault(text, cause):
    with pytest.raises(edgecdn.InputError, match=cause):
        parse_tiers(text)


@pytest.mark.parametrize(("query", "checks"), [("", 0), ("?sig=abc{}", 1000)])
def test_the_origin_bills_each_slice_and_each_check_as_a_request(plan_of, query, checks):
    terms = {"price_per_gb": "0:1GB,10", "price_per_request": 0.01, "currency": "eur"}
    plan = plan_of(a_month(query=query), ROOMY, **terms)
    assert vars(plan.monthly_requests) == pytest.approx({"before": 1000, "after": 4 * 3 + checks})
    assert vars(plan.monthly_cost) == pytest.approx({"before": 200, "after": 5.12 + checks / 100})
    assert wording.headline(plan).endswith(" EUR a month")


def test_replaced_contents_are_revalidated_at_each_request(plan_of):
    rows = [(t, url, MB + t // DAY) for t, url, _ in a_month()]
    plan = plan_of(rows, ROOMY, price_per_gb=100)
    assert plan.scenario.catalog.default_max_age == 0
    assert plan.monthly_requests.after == pytest.approx(1000 + len({row[1:] for row in rows}))
    assert (
        plan_of(
            rows, ROOMY, price_per_gb=100, keys={"catalog.default_max_age": 60}
        ).scenario.catalog.default_max_age
        == 60
    )


def test_the_coordinators_tables_have_room_for_what_the_fleet_stores(plan_of):
    rows = [(DAY * i, f"/{i % 100}.iso", 100 * GB) for i in range(200)]
    catalog = plan_of(rows, server("vast", "20 TB", 1000, 1), price_per_gb=1).scenario.catalog
    assert catalog.max_slices == 2 * 100 * 100 * GB // catalog.slice_size


def test_a_plan_does_not_repeat_a_logs_signatures(plan_of):
    plan = plan_of(a_month(query="?v=1&Token=secret")[:9], ROOMY, price_per_gb=1, keep_query=True)
    assert plan.log.heaviest[0].id == "/0.bin?v=1&Token=…"


def test_traffic_beyond_a_quota_is_paid_for(plan_of):
    plan = plan_of(a_month(), {**ROOMY, "quota": "15 GB", "price_per_gb": 0.2}, price_per_gb=10)
    assert (plan.fleet[0].count, plan.server_traffic_cost) == (1, pytest.approx(1))
    assert plan.monthly_cost.after == pytest.approx(5 + 1 + 0.8)


def test_a_quota_without_a_price_takes_more_servers_or_leaves_the_rest_to_the_origin(plan_of):
    capped = {**ROOMY, "quota": "6 GB"}
    assert plan_of(a_month(), capped, price_per_gb=10).fleet[0].count == 4
    plan = plan_of(a_month(), capped, price_per_gb=1)
    assert plan.fleet[0].count == 3
    assert plan.byte_offload == pytest.approx(0.95 * 18 / 20, abs=0.01)
    assert "spend their quotas" in " ".join(plan.notes)


def test_a_server_that_stops_early_leaves_the_percentile_as_it_was(plan_of):
    rows = [(300 * i, "/a.bin", MB) for i in range(8641)]
    plan = plan_of(
        rows, {**ROOMY, "quota": "5 GB", "price": 100}, price_per_mbit=1, price_per_gb=1
    ).runner_up
    assert plan.p95_bits_per_second.after == pytest.approx(plan.p95_bits_per_second.before)


@pytest.mark.parametrize("is_logged", [True, False])
def test_a_response_is_billed_over_the_time_that_it_takes(plan_of, is_logged):
    """Three downloads of 50 minutes are under way at any time, and one is of a new file."""
    rows = [
        (1000 * i, f"/{i if i % 3 == 0 else 0}.iso", 375 * MB, 3000)[: 3 + is_logged]
        for i in range(60)
    ]
    terms = {"header": "time,url,bytes,request_time"} if is_logged else {"viewer_rate": "1 Mbit/s"}
    plan = plan_of(rows, ROOMY, price_per_mbit=100, **terms)
    assert vars(plan.p95_bits_per_second) == pytest.approx({"before": 3e6, "after": 1e6})
    assert plan.viewer_bits_per_second == 8 * plan.scenario.traffic.stream_rate == 10**6
    assert plan.bits_per_second.before.sum() * 300 / 8 == pytest.approx(plan.bytes)


def test_responses_without_a_duration_take_as_long_as_the_others(plan_of):
    rows = [(1000 * i, "/0.iso", 375 * MB, 3000 if i >= 30 else "-") for i in range(60)]
    plan = plan_of(rows, ROOMY, header="time,url,bytes,request_time", price_per_mbit=100)
    assert plan.p95_bits_per_second.before == pytest.approx(3e6)


def test_a_response_that_began_long_before_the_log_adds_no_quiet_time(plan_of):
    """The timestamps mark the ends. Half of the bytes are of new contents, all the time."""
    rows = [(10 * i, f"/{i * (i % 2)}.bin", 10 * MB, 1) for i in range(720)]
    terms = {"header": "time,url,bytes,request_time", "time_marks": "end", "price_per_mbit": 100}
    usual = plan_of(rows, ROOMY, **terms)
    plan = plan_of([(65, "/events", 5000, DAY / 2), *rows], ROOMY, **terms)
    assert len(plan.bits_per_second.before) <= len(usual.bits_per_second.before) + 1
    assert plan.bits_per_second.before.sum() * 300 / 8 == pytest.approx(plan.bytes, abs=1)
    assert vars(plan.p95_bits_per_second) == pytest.approx(vars(usual.p95_bits_per_second), 1e-3)
    assert plan.backtest.split == usual.backtest.split
    assert plan.backtest.byte_offload == pytest.approx(0.5, abs=0.01)
    replay = edgecdn.simulate(plan.scenario, runs=1)
    assert replay.byte_offload == pytest.approx(usual.byte_offload, abs=0.001)


def test_edges_that_would_raise_the_origins_bill_say_so(plan_of):
    rows = [(1000 * i, f"/{i}.bin", 80 * MB) for i in range(50)]
    assert "raise that bill by" in wording.explanation(plan_of(rows, ROOMY, price_per_request=0.01))


@pytest.mark.parametrize(
    ("seconds", "terms", "rate", "source", "classes"),
    [
        (2, {}, 80e6, "log", ["server", "rack"]),
        (2, {"viewer_rate": "10 Mbit/s"}, 10e6, "option", ["home", "server", "rack"]),
        (2, {"keys": {"traffic.stream_rate": "2 Gbit/s"}}, 2e9, "scenario", ["rack"]),
        (0.001, {}, 20e9, "fastest class", ["rack"]),
        (9000, {}, 5e6, "default", ["home", "server", "rack"]),
        (0, {}, 5e6, "default", ["home", "server", "rack"]),
    ],
)
def test_the_viewers_rate_is_stated_and_kept(plan_of, seconds, terms, rate, source, classes):
    rows = [(*row, seconds) for row in a_month()[::25]]
    plan = plan_of(rows, header="time,url,bytes,request_time", price_per_gb=10_000, **terms)
    assert (plan.viewer_bits_per_second, plan.assumptions.viewer_rate_from) == (rate, source)
    assert [group.name for group in plan.scenario.groups] == classes
    assert 8 * plan.scenario.traffic.stream_rate == rate
    assert f"Each viewer gets {wording.rate(rate)}" in wording.explanation(plan)
    assert len(plan.fleet) == 3


def test_a_backtest_finds_the_rush_that_the_earlier_half_does_not_show(plan_of):
    """One stream carries the early requests, and the later ones come four at a time."""
    rows = [(1000 * i, "/a.bin", 5 * MB) for i in range(100) for _ in range(1 if i < 50 else 4)]
    rows = [(t + 0.001 * n, *rest) for n, (t, *rest) in enumerate(rows)]
    plan = plan_of(rows, server("thin", "1 GB", 1, 1), price_per_gb=1)
    assert [each.count for each in (*plan.fleet, *plan.backtest.fleet)] == [4, 1]
    found = (
        plan.backtest.planned_byte_offload,
        plan.backtest.byte_offload,
        plan.one_server_down.byte_offload,
    )
    assert np.round(found, 2).tolist() == [0.98, 0.25, 0.79]
    assert "reached only 25%" in wording.warnings(plan)[0]
