"""These tests are in one file, so that one worker runs them and starts each cluster once."""

import functools
import hashlib
import json
import re
import shutil
import time
from types import SimpleNamespace
from urllib.parse import unquote

import pytest

import edgecdn
from tests.compatibility import commands, library, origin, plans, stored
from tests.compatibility.facts import (
    RELEASES,
    ROOT,
    assert_contains,
    assert_kept,
    read_lines,
    releases_with,
)
from tests.compatibility.record import unpack_or_skip
from tests.compatibility.services import Services, answers, wait_for

LOG = RELEASES[0] / "recording.csv"
CHECKING_RULE = """
def rule(content):
    is_right = 1 <= content.available <= content.replicas - content.in_service
    if content.replicas > 20:
        is_right &= content.available > content.in_service and content.losses == 0
        is_right &= 5 < content.rate < 15
    else:
        is_right &= content.losses >= content.replicas and content.rate < 1
    if not is_right:
        raise ValueError("a field has a wrong value")
    return -content.replicas
"""


@pytest.fixture(scope="module", params=RELEASES, ids=lambda release: release.name)
def release(request):
    return request.param


def assert_all_kept(name, facts):
    """Gather today's facts once, and compare them with every release's."""
    facts = list(facts)
    for release in RELEASES:
        assert_kept(release / name, facts)


def test_python_names_signatures_and_attributes():
    assert_all_kept("python.txt", [*library.signatures(), *library.results(LOG)])


def test_commands_flags_and_environment_variables():
    assert_all_kept("flags.txt", commands.flags())


def test_the_keys_that_commands_print():
    assert_all_kept("printed.txt", commands.printed_keys(LOG))


def test_scenario_keys_and_values(release, monkeypatch):
    monkeypatch.chdir(release)
    for overrides in read_lines(release / "overrides.jsonl"):
        scenario = edgecdn.load_scenario("demo", overrides)
        for key, value in overrides.items():
            taken = functools.reduce(getattr, key.split("."), scenario)
            if isinstance(value, int | float):
                assert float(taken) == value, key


def test_a_custom_rule_reads_the_right_value_in_every_field(tmp_path):
    """All 40 servers start with a content that keeps 10 busy. A rare one is lost, and copied."""
    (tmp_path / "rule.py").write_text(CHECKING_RULE)
    classes = [{"contents": 1, "weight": w, "replicas": r} for w, r in ((50, 40), (1, 0))]
    settings = {"cluster.servers": 40, "cluster.slots": 1, "traffic.load": 0.25}
    settings |= {"traffic.classes": classes, "policy.placement": "given"}
    settings |= {"policy.eviction": "custom", "policy.rule": f"{tmp_path / 'rule.py'}:rule"}
    scenario = edgecdn.load_scenario("demo", settings | {"policy.virtual_losses": False})
    assert edgecdn.simulate(scenario, warmup=0, duration=2000, runs=1).origin_copies > 1
    for release in RELEASES:
        for field in re.findall(r"content\.\w+", (release / "rule.py").read_text()):
            assert field in CHECKING_RULE


def test_saved_results_keep_their_keys_and_their_scenarios_load(tmp_path):
    commands.save_results(tmp_path)
    for old in (path for release in RELEASES for path in (release / "results").iterdir()):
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
        services.restore(read_lines(release / "redis.jsonl"))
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
    unpack_or_skip(release, tmp_path)
    services.processes["edge-server"].terminate()
    wait_for(lambda: not services.placement())
    edge = services.start_edge("old", tmp_path / "store", "--name", "old", source=tmp_path)
    wait_for(lambda: edge.poll() is not None or services.placement().get("old/0"))
    if edge.poll() is not None:
        assert edge.returncode == 2
        assert "upgrade edgecdn on the edge" in services.log("old").splitlines()[-1]
        return
    # The second request shows that the coordinator understood the end of the first.
    for _ in range(2):
        wait_for(services.is_at_rest)
        content = services.placement()["old/0"][0]
        response = services.ask(f"/content/{content}", follow_redirects=True)
        assert [str(response.url).startswith(services.urls["old"]), len(response.history)] == [1, 1]
        assert hashlib.sha256(response.content).hexdigest() == state["digests"][content]


@pytest.mark.parametrize("plan", releases_with("plan"), ids=lambda release: release.name)
def test_a_saved_plan_means_what_it_meant(plan):
    scenario = edgecdn.load_scenario(plan / "plan/plan.toml")
    then = json.loads((plan / "plan/loaded.json").read_text())
    assert_contains(plans.settings_of(scenario), then)
    assert [log.name for log in scenario.traffic.trace if log.is_file()] == ["access.csv"]


@pytest.fixture(scope="module", params=releases_with("origin"), ids=lambda release: release.name)
def caching(request, tmp_path_factory):
    """Today's services, on the Redis and the store that a release left in front of an origin."""
    record, folder = request.param / "origin", tmp_path_factory.mktemp("caching")
    shutil.copytree(record / "store", folder / "store")
    # The count of an earlier month is rightly dropped, so this copy is dated today.
    meter, month = folder / "store/month.json", time.strftime("%Y-%m", time.gmtime())
    meter.write_text(re.sub(r"\d{4}-\d\d", month, meter.read_text()))
    with origin.cluster(ROOT, folder, read_lines(record / "redis.jsonl")) as (services, site):
        yield SimpleNamespace(
            record=record,
            services=services,
            site=site,
            then=json.loads((record / "state.json").read_text()),
            edge_at_first=services.ask("/api/v1/stats", service="edge-server").json(),
        )


def test_an_origins_stored_contents_are_hits_without_another_download(caching):
    for name, (body, headers) in origin.PAGES.items():
        response = origin.get(caching.services, name)
        assert (origin.is_hit(response), response.content) == (True, body)
        assert_contains(response.headers, headers | {"ETag": origin.ETAG})
    assert caching.site.bodies_sent() == []
    assert {name for _, name, _ in caching.site.answered} - {"absent"} == {"always-checked.txt"}


def test_the_count_of_this_months_bytes_goes_on(caching):
    assert caching.edge_at_first["month_bytes"] == caching.then["month_bytes"] > 0


def test_an_origins_commands_routes_and_metrics(caching):
    assert_kept(caching.record / "http.txt", origin.answers(caching.services))


def test_an_invitations_key_still_joins_within_its_limits(caching):
    services = caching.services
    origin.start_invited(services, "ann", caching.then["key"])
    wait_for(lambda: "ann/0" in services.placement())
    streams = {each["name"]: each["streams"] for each in services.api("servers")["items"]}
    assert streams["ann/0"] == 7
    services.stop("ann")


def test_a_revoked_key_stays_revoked(caching):
    services = caching.services
    origin.start_invited(services, "eve", caching.then["revoked_key"])
    wait_for(lambda: "revoked" in services.log("eve"))
    assert "eve/0" not in services.placement()
    services.stop("eve")
