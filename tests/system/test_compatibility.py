"""The checks of compatibility that take too long for `make test`."""

import shutil

import pytest

import edgecdn
from tests.compatibility import library, origin, plans, slow
from tests.compatibility.facts import RELEASES, ROOT, assert_kept, releases_with
from tests.compatibility.record import unpack_or_skip
from tests.compatibility.services import Services, wait_for


def for_releases_with(name):
    return pytest.mark.parametrize("release", releases_with(name), ids=lambda each: each.name)


def test_up_demo_and_reproduce_give_what_they_gave(tmp_path):
    offered = list(slow.facts(tmp_path))
    for release in RELEASES:
        assert_kept(release / "slow.txt", offered)


@for_releases_with("rule.py")
def test_a_released_rule_runs(release):
    rule = {"policy.eviction": "custom", "policy.rule": f"{release / 'rule.py'}:rule"}
    scenario = edgecdn.load_scenario("demo", library.SMALL | rule)
    assert edgecdn.simulate(scenario, **library.SHORT).origin_copies > 0


@for_releases_with("policy.py")
def test_a_released_policy_file_still_decides(release, tmp_path):
    """The file stores a content at its second request, so only each third request is a hit."""
    rows = (f"{1000 * i},/{i // 3}\n" for i in range(60))
    (log := tmp_path / "log.csv").write_text("time,url\n" + "".join(rows))
    settings = {"cluster.servers": 4, "cluster.slots": 2, "policy.placement": "empty"}
    settings |= {"traffic.trace": log, "traffic.replay": "real-time"}
    settings |= {"policy.eviction": "lru", "policy.virtual_losses": False}
    without, with_file = (
        edgecdn.simulate(edgecdn.load_scenario("demo", settings | file), runs=1)
        for file in ({}, {"policy.file": str(release / "policy.py")})
    )
    assert (without.losses, with_file.losses) == (20, 40)


@for_releases_with("plan")
def test_a_plan_keeps_its_keys_and_files(release, tmp_path):
    for name in ("access.csv", "servers.toml"):
        shutil.copy(release / "plan" / name, tmp_path)
    assert_kept(release / "plan/keys.txt", plans.facts(tmp_path))


@for_releases_with("plan")
def test_a_saved_plan_runs(release):
    scenario = edgecdn.load_scenario(release / "plan/plan.toml")
    assert edgecdn.simulate(scenario, runs=1).byte_offload > 0.9


@for_releases_with("origin")
def test_an_upgrade_in_front_of_a_web_server_keeps_what_was_stored(release, tmp_path):
    """The release itself runs first here, because a web server's URL has its port in it."""
    unpack_or_skip(release, source := tmp_path / "source")
    names = [*origin.PAGES, "notes.txt?v=2"]
    with origin.Origin() as site, Services(source, tmp_path) as services:
        scenario = ["demo", f"--origin={site.url}/site/"]
        services.start_all(tmp_path / "store", scenario)
        for name in names:
            origin.store(services, name)
        wait_for(services.is_at_rest)
        for service in ("coordinator", "edge-server", "data-center"):
            services.stop(service)
        services.source, downloads = ROOT, site.bodies_sent()
        services.start_all(tmp_path / "store", scenario)
        for name in names:
            response = origin.get(services, name)
            assert origin.is_hit(response)
            assert response.content == origin.PAGES[name.partition("?")[0]][0]
        assert site.bodies_sent() == downloads


@for_releases_with("origin")
def test_a_volunteers_released_edge_joins_or_is_told_to_upgrade(release, tmp_path):
    unpack_or_skip(release, source := tmp_path / "source")
    with origin.cluster(ROOT, tmp_path) as (services, _):
        origin.start_invited(services, "ann", origin.invite(services, "ann")["key"], source)

        def is_told():
            return "upgrade edgecdn on the edge" in services.log("ann")

        wait_for(lambda: is_told() or "ann/0" in services.placement())
        if is_told():
            assert "ann/0" not in services.placement()
            return
        services.stop("edge-server")
        origin.store(services, "notes.txt")
        response = origin.get(services, "notes.txt")
        assert (response.url.port, response.content) == (origin.INVITED_PORT, b"notes")
