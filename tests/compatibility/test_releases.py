"""All in one file, so that one worker runs them against one cluster."""

import functools
import hashlib
import json
import shutil
import subprocess
from urllib.parse import unquote

import pytest

import edgecdn
from tests.compatibility import commands, library, stored
from tests.compatibility.facts import RELEASES, ROOT, assert_kept
from tests.compatibility.record import unpack
from tests.compatibility.services import Services, answers, wait_for


@pytest.fixture(scope="module", params=RELEASES, ids=lambda release: release.name)
def release(request):
    return request.param


def read_lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def assert_contains(now, then):
    """Keys may have been added since."""
    if isinstance(then, dict):
        for key in then:
            assert_contains(now[key], then[key])
    else:
        assert now == then


def test_python_names_signatures_and_attributes(release):
    offered = [*library.signatures(), *library.results(release / "recording.csv")]
    assert_kept(release / "python.txt", offered)


def test_commands_flags_and_environment_variables(release):
    assert_kept(release / "flags.txt", commands.flags())


def test_the_keys_that_commands_print(release):
    assert_kept(release / "printed.txt", commands.printed_keys(release / "recording.csv"))


def test_scenario_keys_and_values(release, monkeypatch):
    monkeypatch.chdir(release)
    for overrides in read_lines(release / "overrides.jsonl"):
        scenario = edgecdn.load_scenario("demo", overrides)
        for key, value in overrides.items():
            taken = functools.reduce(getattr, key.split("."), scenario)
            if isinstance(value, int | float):
                assert float(taken) == value, key


def test_a_custom_rule_can_read_every_field(release):
    rule = {"policy.eviction": "custom", "policy.rule": f"{release / 'rule.py'}:rule"}
    scenario = edgecdn.load_scenario("demo", library.SMALL | rule)
    assert edgecdn.simulate(scenario, **library.SHORT).origin_copies > 0


def test_saved_results_keep_their_keys_and_their_scenarios_load(release, tmp_path):
    commands.save_results(tmp_path)
    for old in (release / "results").iterdir():
        assert commands.saved_keys(old) - commands.saved_keys(tmp_path / old.name) == set()
        if old.suffix == ".json":
            scenario = json.loads(old.read_text())["scenario"]
        else:
            scenario = json.loads(commands.read_rows(old)[0]["scenario"])
        loaded = edgecdn.Scenario.model_validate(scenario)
        assert_contains(loaded.model_dump(mode="json"), scenario)


def test_a_recording_is_read_whole(release):
    rows = commands.read_rows(release / "recording.csv")
    assert len(rows) == json.loads((release / "state.json").read_text())["recorded_requests"]
    trace = edgecdn.read_trace(release / "recording.csv")
    read = [(str(trace.ids[c]).lstrip("/"), trace.sizes[c]) for c in trace.contents]
    assert read == [(unquote(row["url"][1:]), int(row["bytes"])) for row in rows]
    times = [float(row["time"]) - float(rows[0]["time"]) for row in rows]
    assert list(trace.times) == pytest.approx(times, abs=1e-5)


@pytest.fixture(scope="module")
def resumed(release, tmp_path_factory):
    """Today's services on the release's Redis and store, and their state before any request.

    The first server has lost its disk, so only Redis knows what it held.
    """
    folder = tmp_path_factory.mktemp("resumed")
    shutil.copytree(release / "store", folder / "store")
    shutil.rmtree(folder / "store" / "0")
    with Services(ROOT, folder) as services:
        for command in read_lines(release / "redis.jsonl"):
            services.redis.execute_command(*command)
        services.start_all(folder / "store")
        yield services, stored.state(services)


def test_redis_and_an_edge_store_open_whole(release, resumed):
    then = json.loads((release / "state.json").read_text())
    del then["recorded_requests"]
    then["counters"]["placement_copies"] += len(then["placement"]["recorded/0"])
    assert_contains(resumed[1], then)


def test_routes_their_keys_and_metrics(release, resumed):
    assert_kept(release / "http.txt", answers(resumed[0]))


def test_a_released_edge_serves_or_is_told_to_upgrade(release, resumed, tmp_path):
    services, state = resumed
    try:
        unpack(release.name, tmp_path)
    except (subprocess.CalledProcessError, FileNotFoundError):
        pytest.skip("needs git, and a clone with its history")
    services.processes["edge-server"].terminate()
    wait_for(lambda: not services.placement())
    edge = services.start_edge("old", tmp_path / "store", "--name", "old", source=tmp_path)
    wait_for(lambda: edge.poll() is not None or services.placement().get("old/0"))
    if edge.poll() is not None:
        assert edge.returncode == 2
        assert "upgrade" in services.log("old").splitlines()[-1]
        return
    # The second request shows that the coordinator understood the end of the first.
    for _ in range(2):
        wait_for(services.is_at_rest)
        content = services.placement()["old/0"][0]
        response = services.ask(f"/content/{content}", follow_redirects=True)
        assert [str(response.url).startswith(services.urls["old"]), len(response.history)] == [1, 1]
        assert hashlib.sha256(response.content).hexdigest() == state["digests"][content]
