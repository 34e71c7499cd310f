"""No run beats the bound on the byte offload, and the best come close."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import edgecdn
from cdn_core.model.belady import BeladyCache
from cdn_core.model.bound import offload_bound
from cdn_core.model.erlang import blocking, erlang_b
from cdn_core.workload.demand import load_demand
from edgecdn.studies.execution import bound_cache
from tests.studies.fleets import CLASSES, SHORT, fleet, write_log

POLICIES = "optimal,matching=least-loaded", "lru", "hashing", "lrl-peer", "recommended"
TRAFFIC = {
    "steady": {},
    "overload": {"traffic.load": 2},
    "drift": {"traffic.drift.time": 600},
    "releases": {"traffic.releases.every": 25},
    "rapid releases": {"traffic.releases.every": 5},
    "flash": {"traffic.flash": {"every": 100, "duration": 30, "extra": 1}},
    "daily": {"traffic.daily": {"period": 300, "swing": 0.9}},
    "churn": {"cluster.churn": {"uptime": 40, "downtime": 20}},
}
EVERYTHING = [each | {"storage": "1 TB"} for each in CLASSES]


def bound(scenario, start=1000, end=2000):
    return offload_bound(scenario, load_demand(scenario), start, end)


@pytest.mark.parametrize("traffic", TRAFFIC)
def test_no_policy_beats_it_on_a_fleet(traffic):
    rows = edgecdn.compare(fleet(TRAFFIC[traffic]), policies=POLICIES, **SHORT).rows
    (most,) = {row.result.byte_offload_bound for row in rows}
    assert all(row.result.byte_offload_interval[0] < most for row in rows)
    # A rapid release leads for some nine requests. The bound knows it before the first.
    assert rows[0].result.byte_offload > 0.7 * most or traffic == "rapid releases"


@pytest.mark.parametrize(
    ("changes", "slack"),
    [
        *[(TRAFFIC[name], 0.02) for name in ("overload", "daily")],
        (TRAFFIC["churn"], 0.05),  # It takes the servers present at their mean.
        (TRAFFIC["flash"], 0.05),
        ({"traffic.daily": {"period": 0.5, "swing": 1}}, 0.02),
    ],
)
def test_servers_that_store_everything_reach_it(changes, slack):
    keys = {"cluster.fleet": EVERYTHING, "catalog.contents": 200, "catalog.size_cv": 0}
    (row,) = edgecdn.compare(fleet(keys | changes), policies="uniform", **SHORT).rows
    # 75,000 requests leave a noise of about 0.003.
    assert -0.01 < row.result.byte_offload_bound - row.result.byte_offload < slack


def test_one_server_with_the_most_popular_bytes_reaches_it():
    one = [{"name": "rack", "count": 1, "storage": "300 MB", "streams": 40}]
    (row,) = edgecdn.compare(fleet({"cluster.fleet": one}), policies="optimal", **SHORT).rows
    assert row.result.byte_offload == pytest.approx(row.result.byte_offload_bound, abs=0.01)


def test_the_racks_can_offload_about_seventy_percent_and_the_homes_all():
    assert bound(edgecdn.load_scenario("racks")) == pytest.approx(0.696, abs=0.01)
    assert bound(edgecdn.load_scenario("homes")) == pytest.approx(1, abs=1e-9)


def test_in_slots_it_keeps_the_contents_with_the_most_bytes_asked_for():
    keys = {"cluster.servers": 20, "cluster.slots": 1, "traffic.load": 0.01, "catalog.size_cv": 2}
    demand = load_demand(scenario := edgecdn.load_scenario("demo", keys))
    asked = np.sort(demand.shares * demand.sizes)
    assert bound(scenario) == pytest.approx(asked[-20:].sum() / asked.sum())


def test_in_slots_an_overload_can_spare_the_large_contents():
    def overloaded(cv):
        return bound(edgecdn.load_scenario("demo", {"traffic.load": 2, "catalog.size_cv": cv}))

    assert overloaded(0) == pytest.approx(1 - erlang_b(200, 400))
    assert overloaded(0) + 0.1 < overloaded(1) < 1


def test_a_content_that_fits_on_no_server_is_a_loss():
    tiny = [{"name": "home", "count": 2000, "storage": "1 MB", "streams": 2}]
    scenario = fleet({"cluster.fleet": tiny, "traffic.load": 0.01})
    demand = load_demand(scenario)
    fitting = (demand.shares * demand.sizes)[demand.sizes <= 1e6].sum() / demand.mean_size
    assert bound(scenario) == pytest.approx(fitting)
    result = edgecdn.simulate(scenario, warmup=10, duration=100, runs=1)
    assert result.contents.replicas[demand.sizes > 1e6].max() == 0
    assert any("fit on no server" in note for note in result.notes)


@pytest.mark.parametrize("load", [0.1, 3])
@pytest.mark.parametrize("is_fleet", [True, False])
def test_no_run_of_a_log_beats_it_and_it_is_found_once(is_fleet, load, tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr(
        bound_cache, "offload_bound", lambda *a: calls.append(a) or offload_bound(*a)
    )
    keys = {"traffic.trace": write_log(tmp_path / "log.csv"), "traffic.load": load}
    slots = keys | {"cluster.servers": 20, "cluster.slots": 10}
    scenario = fleet(keys) if is_fleet else edgecdn.load_scenario("demo", slots)
    best = max(
        (row.result for row in edgecdn.compare(scenario, policies=POLICIES, runs=1).rows),
        key=lambda result: result.byte_offload,
    )
    assert 0 < best.byte_offload < best.byte_offload_bound < 0.95
    assert len(calls) == 1


@settings(max_examples=60)
@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 9)), min_size=1), st.integers(0, 25))
def test_beladys_rule_keeps_as_much_as_a_linear_program(requests, storage):
    asked, wanted = np.array(requests).T
    spans = np.zeros((len(asked), len(asked)))
    for i, content in enumerate(asked):
        spans[max(np.flatnonzero(asked[:i] == content), default=-1) + 1 : i + 1, i] = 1
    limits = [(0, each) for each in wanted]
    most = -linprog(-np.ones(len(asked)), spans, np.full(len(asked), storage), bounds=limits).fun
    missed = BeladyCache(asked.astype(np.uint32), 5).missed(wanted.astype(float), storage)
    assert wanted.sum() - missed == pytest.approx(most)


@pytest.mark.parametrize(("streams", "offered"), [(1, 0.5), (40, 32), (5000, 5100), (2000, 9000)])
def test_the_quick_erlang_b_is_the_exact_one(streams, offered):
    assert blocking(streams, offered) == pytest.approx(erlang_b(streams, offered), rel=1e-4)
