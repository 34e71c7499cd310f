"""Studies of fleets: bytes, classes, rivals and sizes."""

import csv
import json

import numpy as np
import pytest
from typer.testing import CliRunner

import edgecdn
from cdn_core.model.erlang import erlang_b
from cdn_core.scenario.file import to_toml
from cdn_core.workload.demand import load_demand
from edgecdn.cli import app
from edgecdn.studies.execution.run_lengths import choose_run_lengths
from tests.studies.fleets import CLASSES, SHORT, fleet, write_log

STATIC = {"policy": {"placement": "optimal", "eviction": "none", "matching": "least-loaded"}}


@pytest.fixture
def command(tmp_path):
    def run(name, *arguments):
        (file := tmp_path / "fleet.toml").write_text(to_toml(fleet(STATIC)))
        line = [name, file, "--warmup=50", "--duration=200", "--runs=2", *arguments]
        return CliRunner().invoke(app, list(map(str, line)), catch_exceptions=False).stdout

    return run


def read_csv(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.parametrize("matching", ["random", "least-loaded", "hashing"])
def test_unequal_servers_that_hold_everything_lose_erlang_b(matching):
    classes = [each | {"storage": "1 GB"} for each in CLASSES]
    keys = {"cluster.fleet": classes, "catalog.contents": 50, "traffic.load": 1.1}
    policy = {"placement": "uniform", "eviction": "none", "matching": matching}
    result = edgecdn.simulate(fleet(keys | {"policy": policy}), duration=10_000, runs=2)
    # 150,000 losses, in bursts of about six, have a standard error of about 0.7%.
    assert result.inefficiency == pytest.approx(erlang_b(40, 44), rel=0.02)
    assert 1 - result.byte_offload == pytest.approx(erlang_b(40, 44), rel=0.02)


@pytest.mark.parametrize("changes", [{}, {"cluster.churn": {"uptime": 20, "downtime": 2}}])
def test_bytes_come_from_the_classes_or_from_the_origin(changes):
    for row in edgecdn.compare(fleet(changes), policies=["optimal", "lru"], **SHORT).rows:
        result = row.result
        served = sum(each.bytes for each in result.classes)
        assert served + result.origin_bytes == pytest.approx(result.bytes, rel=1e-9)
        assert result.byte_offload == 1 - result.origin_bytes / result.bytes
        assert result.series.bytes[-100:].sum() * 4 == pytest.approx(result.bytes)
        assert (result.interrupted > 0) == bool(changes)


def test_utilisation_is_the_time_that_the_bytes_take():
    result = edgecdn.simulate(fleet(STATIC | {"catalog.size_cv": 0}), **SHORT)
    for use, streams in zip(result.classes, (24, 16), strict=True):
        assert use.utilisation == pytest.approx(use.bytes / 1e6 / (streams * 600 * 4), rel=0.01)


def test_in_slots_equal_contents_make_the_byte_offload_the_rest_of_the_origin_load():
    result = edgecdn.simulate("demo", warmup=20, duration=100, runs=2)
    assert result.byte_offload == pytest.approx(1 - result.origin_load)
    assert result.peer_bytes == result.peer_copies * 16384
    assert [each.name for each in result.classes] == ["server"]


def test_the_papers_rules_adapt_a_fleet_and_pay_for_their_copies():
    names = "uniform", "random", "lrl", "lfl", "lrl-virtual", "lrl-peer", "myopic"
    scenario = fleet({"policy.placement": "uniform", "catalog.contents": 150, "traffic.zipf": 1.2})
    results = {r.policy: r.result for r in edgecdn.compare(scenario, policies=names, **SHORT).rows}
    static = results.pop("uniform")
    for result in results.values():
        assert result.inefficiency < 0.8 * static.inefficiency
        copied = result.origin_bytes + sum(each.bytes for each in result.classes) - result.bytes
        assert (copied > 0) == (result.origin_copies > 0)
    assert results["lrl-virtual"].peer_bytes > 0 == results["lrl"].peer_bytes


@pytest.mark.parametrize("change", [{"traffic.drift.time": 100}, {"traffic.releases.every": 5}])
def test_a_cache_follows_changes_that_a_placement_cannot(change):
    first, second = edgecdn.compare(fleet(change), policies=["optimal", "lru"], **SHORT).rows
    assert first.policy == "lru"
    assert first.result.byte_offload > second.result.byte_offload + 0.05


def test_the_optimal_placement_beats_the_others_on_unequal_classes():
    names = [f"{n},matching=least-loaded" for n in ("optimal", "proportional", "asymptotic")]
    scenario = edgecdn.load_scenario("mixed")
    best, second, _ = edgecdn.compare(scenario, policies=names, duration=100, runs=1).rows
    assert best.policy == names[0]
    assert 1 - best.result.byte_offload < 0.8 * (1 - second.result.byte_offload)


def test_a_placement_on_a_fleet_learns_from_the_start_of_a_log(tmp_path):
    def result(learn):
        keys = {"traffic.trace": write_log(tmp_path / "log.csv"), "traffic.learn": learn}
        return edgecdn.simulate(fleet(STATIC | keys), runs=1)

    assert result(1).bytes == edgecdn.read_trace(tmp_path / "log.csv").sent.sum()
    assert result(1).byte_offload > result(0.25).byte_offload + 0.1


def test_each_run_draws_its_sizes_and_the_first_has_the_live_catalog():
    demand = load_demand(scenario := fleet())
    first, second = (demand.in_run(scenario, run).sizes for run in (0, 1))
    assert np.array_equal(first, demand.sizes)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.15
    one, two = (edgecdn.simulate(scenario, warmup=0, duration=100, runs=n) for n in (1, 2))
    mean_size = (two.bytes - one.bytes) / (two.requests - one.requests)
    assert mean_size == pytest.approx(demand.shares @ second, rel=0.06)


def test_the_default_warm_up_grows_with_a_fleets_catalog():
    def requests(contents):
        demand = load_demand(s := edgecdn.load_scenario("homes", {"catalog.contents": contents}))
        return choose_run_lengths(s, demand).warmup * demand.request_rate(s)

    assert 3e6 < requests(50_000) < 5e6
    assert requests(1_000_000) == pytest.approx(2e7, rel=0.05)


def test_the_usual_rivals_are_ranked_by_bytes_in_every_format(command, tmp_path):
    table, figure = tmp_path / "rows.csv", tmp_path / "rows.svg"
    printed, rows = command("compare", "-o", table, "--figure", figure), read_csv(table)
    offloads = [float(row["byte_offload"]) for row in rows]
    assert offloads == sorted(offloads, reverse=True)
    assert {"hashing", "hashing-storage", "s3-fifo", "recommended"} < {r["policy"] for r in rows}
    assert f"{offloads[0]:.2%}" in printed.splitlines()[1]
    assert 0 < float(rows[0]["classes.rack.utilisation"]) < 1
    assert "bound on the bytes" in figure.read_text()


def test_a_sweep_reaches_into_a_class(command, tmp_path):
    key, figure = "cluster.fleet.rack.storage", tmp_path / "sweep.svg"
    printed = command("compare", f"--sweep={key}=50 MB,0.5 GB", "--json", "--figure", figure)
    small, large = json.loads(printed)["rows"]
    assert [row["settings"][key] for row in (small, large)] == [50e6, 500e6]
    assert small["byte_offload_bound"] < large["byte_offload"]
    assert "share of the bytes" in figure.read_text()


def test_a_simulation_shows_and_saves_its_classes(command, tmp_path):
    printed = command("simulate", "-o", tmp_path / "c.csv", "--table=classes")
    for row in read_csv(tmp_path / "c.csv"):
        (line,) = (line for line in printed.splitlines() if line.startswith(row["name"]))
        assert f"{float(row['utilisation']):.1%}" in line


def test_size_grows_one_class_under_the_same_traffic(command):
    answer = json.loads(command("size", "--vary=Rack", "--offload=85%", "--json"))
    trials, count = {trial["count"]: trial for trial in answer["trials"]}, answer["count"]
    assert (
        answer["byte_offload_interval"][0] >= 0.85 > trials[count - 1]["byte_offload_interval"][0]
    )
    scenario = edgecdn.Scenario(**answer["scenario"])
    assert [group.servers for group in scenario.groups] == [12, count]
    assert scenario.traffic.load * scenario.streams == pytest.approx(32)
    assert "160 Mbit/s, at every size" in command("size", "--vary=rack", "--target=30%")


def test_size_needs_no_name_for_the_only_class_and_may_need_none_of_a_class():
    only = edgecdn.size(fleet(STATIC | {"cluster.fleet": CLASSES[1:]}), offload=0.7, **SHORT)
    assert (only.vary, only.servers, only.slots) == ("rack", only.count, None)
    assert only.byte_offload > 0.7
    assert edgecdn.size(fleet(STATIC), offload=0.1, vary="home", **SHORT).count == 0


@pytest.mark.parametrize(
    ("overrides", "how", "cause"),
    [
        ({}, {"offload": 0.9}, "one of home, rack"),
        ({}, {"offload": 0.9, "vary": "slots"}, "one of home, rack"),
        ({}, {"offload": 90, "vary": "home"}, "like 0.9 or 90%"),
        ({}, {"offload": 0.9, "target": 0.1}, "either"),
        ({"catalog.size": "200 MB"}, {"offload": 0.9, "vary": "home"}, "no policy can"),
    ],
)
def test_a_size_that_cannot_be_found_is_refused_before_any_run(overrides, how, cause):
    with pytest.raises(edgecdn.InputError, match=cause):
        edgecdn.size(fleet(overrides), progress=pytest.fail, **how)


def test_predict_says_what_it_can_of_a_fleet():
    with pytest.raises(edgecdn.InputError, match=r"use simulate .* more than (69|70)\.\d+%"):
        edgecdn.predict("racks")


def test_a_placement_too_large_to_hold_is_refused():
    keys = {"cluster.fleet.home.count": 100_000, "cluster.fleet.home.storage": "1 TB"}
    with pytest.raises(edgecdn.InputError, match="the limit is 200,000,000"):
        edgecdn.simulate(edgecdn.load_scenario("homes", keys | STATIC))
