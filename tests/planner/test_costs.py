"""Checks a plan's bytes and costs against counts that share no code with the planner."""

import math
from collections import Counter

import numpy as np
import pytest

import edgecdn
from edgecdn.planner.billing import percentile_95
from tests.planner.logs import BOX, DISK, START, server, server_options, write_log

MONTH = 30 * 86_400
ROOMY = server("roomy", "1 TB", 1000, 5)


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log.csv"


def counted(rows, seconds, first, last):
    """The GB of a month, and the 95th percentile in bit/s by the nearest rank."""
    intervals = Counter()
    for time, _, size in rows:
        intervals[time // 300] += size
    rates = sorted(intervals[i] * 8 / 300 for i in range(first // 300, last // 300 + 1))
    return intervals.total() / 1e9 * MONTH / seconds, rates[math.ceil(0.95 * len(rates)) - 1]


@pytest.mark.parametrize("growth", [0, 0.5])
def test_bytes_percentiles_and_costs_match_an_independent_count(log, growth):
    """One vast server misses exactly the first request for each content."""
    rows = write_log(log, requests=1500, hours=40)
    span = rows[-1][0] - START, START, rows[-1][0]
    firsts = {content: (time, content, size) for time, content, size in reversed(rows)}.values()
    terms = {"cluster.fleet": [ROOMY], "policy.eviction": "lru"}
    plan = edgecdn.plan(log, price_per_gb=0.5, price_per_mbit=3, growth=growth, overrides=terms)

    assert plan.bytes == sum(size for *_, size in rows)
    assert plan.origin_bytes == sum(size for *_, size in firsts)
    assert [each.count for each in plan.fleet] == [1]
    assert (plan.bits_per_second.before == 0).any()
    for when, sent, servers in (("before", rows, 0), ("after", firsts, 5)):
        gigabytes, p95 = ((1 + growth) * figure for figure in counted(sent, *span))
        assert getattr(plan.p95_bits_per_second, when) == pytest.approx(p95)
        cost = servers + 0.5 * gigabytes + 3 * p95 / 1e6
        assert getattr(plan.monthly_cost, when) == pytest.approx(cost)


@pytest.mark.parametrize(("samples", "billed"), [(1, 1), (19, 19), (20, 19), (8640, 8208)])
def test_the_percentile_drops_the_highest_twentieth(samples, billed):
    assert percentile_95(np.arange(samples, 0.0, -1)) == billed


def test_growth_takes_more_streams(log):
    write_log(log, requests=1000, contents=5)
    terms = {"price_per_gb": 0, "target": "90%", **server_options(server("thin", "1 GB", 1, 1))}
    now, later = (edgecdn.plan(log, growth=growth, **terms) for growth in (0, "200%"))
    assert later.fleet[0].count > 1.5 * now.fleet[0].count


def test_a_reserve_is_paid_for_and_does_no_work(log):
    write_log(log, requests=1000)
    plan = edgecdn.plan(log, price_per_gb=0.5, reserve="25%", **server_options(BOX))
    (order,), working = plan.fleet, plan.scenario.cluster.servers
    assert order.count == working + order.spare == math.ceil(working / 0.75)
    assert plan.server_cost == 10 * order.count


def test_edges_that_do_not_pay_are_not_bought(log):
    write_log(log, requests=1000)
    plan = edgecdn.plan(log, price_per_gb=0.001, **server_options(BOX, DISK))
    assert [each.count for each in plan.fleet] == [0, 0]
    assert (plan.byte_offload, plan.saving, plan.scenario) == (0, 0, None)
    assert plan.p95_bits_per_second.after == plan.p95_bits_per_second.before
    assert plan.runner_up.saving < 0 < plan.runner_up.byte_offload


def test_the_curve_stays_under_its_bound_and_passes_through_the_plan(log):
    write_log(log, requests=1000)
    plan = edgecdn.plan(log, price_per_gb=0.2, **server_options(BOX))
    costs = {point.servers: point.monthly_cost for point in plan.curve}
    assert (costs[0], costs[plan.fleet[0].count]) == tuple(vars(plan.monthly_cost).values())
    assert len(costs) >= 5
    for point in plan.curve[1:]:
        assert 0 < max(point.byte_offload, point.lru_byte_offload) <= point.byte_offload_bound < 1


def test_a_target_beyond_the_first_copies_is_refused_before_any_replay(log):
    write_log(log, requests=1000)
    told = []
    with pytest.raises(edgecdn.InputError, match=r"99.00% is out of reach: no fleet can pass 7"):
        edgecdn.plan(log, price_per_gb=1, target=0.99, progress=told.append)
    assert told == [0]


def test_a_target_that_the_policy_cannot_reach_is_refused(log):
    write_log(log, requests=1000)
    terms = {"cluster.fleet": [ROOMY], "policy.eviction": "lru", "policy.damping": 0.95}
    with pytest.raises(edgecdn.InputError, match="with more servers of every class"):
        edgecdn.plan(log, price_per_gb=1, target=0.7, overrides=terms)


@pytest.mark.parametrize(
    ("text", "doubts"),
    [
        (
            "time,url\n" + "".join(f"{START + 7 * i},/a{i % 9}\n" for i in range(200)),
            ("has no sizes", "covers only 23.2 minutes", "too short to warm"),
        ),
        (
            "".join(f"{i} {i % 9} 5000\n" for i in range(200)),
            ("times are not dates", "shorter than five minutes"),
        ),
        (
            "time,url,bytes\n" + "".join(f"2025-01-1{i % 3},/a{i},5000\n" for i in range(90)),
            ("no finer than 24 hours", "intervals have no traffic", "asked for only once"),
        ),
    ],
    ids=["no sizes", "no dates", "only days"],
)
def test_a_poor_log_says_how_far_to_trust_it(log, text, doubts):
    log.write_text(text)
    notes = " ".join(edgecdn.plan(log, price_per_gb=1, **server_options(BOX)).notes)
    assert [doubt for doubt in doubts if doubt not in notes] == []


@pytest.mark.parametrize(("slice_size", "offload"), [(None, 0.75), ("4 MB", 0.75), (0, 0.0074)])
def test_a_plan_stores_as_slices_what_fits_on_no_server(log, slice_size, offload):
    rows = (f"{START + 2000 * i},/{i % 2},{(10**7, 10**9)[i % 2]}\n" for i in range(8))
    log.write_text("time,url,bytes\n" + "".join(rows))
    keys = {"cluster.fleet": [{**BOX, "price": 0.001}], "policy.eviction": "lru"}
    keys |= {} if slice_size is None else {"catalog.slice_size": slice_size}
    plan = edgecdn.plan(log, price_per_gb=1, overrides=keys)
    assert plan.byte_offload == pytest.approx(offload, rel=0.01)
    assert ("fit on no server" in " ".join(plan.notes)) == (slice_size == 0)
