"""Fleets whose parts are late or fail, static placements of them, and users' policies."""

import contextlib
import hashlib
import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest
import redis

from cdn_core.model.placements import place
from cdn_core.workload.demand import load_demand
from tests.clusters import KEY, ask, loadgen, running, wait_for
from tests.live.test_fleet import FLEET, settle, stored
from tests.system.cable import Cable

EXAMPLE = Path(__file__).parents[2] / "docs" / "second_chance.py"


def one_server(storage, streams=2):
    return {"cluster.fleet": [{"name": "box", "count": 1, "storage": storage, "streams": streams}]}


def is_intact(cluster, name, body):
    return hashlib.sha256(body).hexdigest() == cluster.call(f"/api/v1/contents/{name}")["digest"]


def test_a_viewer_waits_neither_for_redis_nor_in_vain_for_a_late_order():
    with (
        running(FLEET | one_server("5 MB")) as cluster,
        contextlib.closing(Cable(cluster.port)) as link,
    ):
        cluster.children["edge-0"].process.kill()
        cluster.add_edge("edge-far", 1, "--coordinator", link.url)
        wait_for(lambda: list(cluster.placement()) == ["edge-far/0"])
        edge = httpx.URL(cluster.servers()[0]["url"]).port
        assert cluster.get("/content/0").headers["x-edge-server"] == "edge-far/0"

        link.cut()
        with ThreadPoolExecutor() as pool:
            viewer = pool.submit(cluster.get, "/content/1")
            wait_for(lambda: ask(edge, "/api/v1/stats").json()["busy_streams"])
            link.mend()
        assert viewer.result().headers["x-edge-server"] == "edge-far/0"

        cluster.children["redis"].process.send_signal(signal.SIGSTOP)
        response = cluster.get("/content/2")
        assert response.headers["x-edge-server"] == "edge-far/0"
        assert is_intact(cluster, 2, response.content)


@pytest.mark.parametrize("pauses", [False, True])
def test_a_response_outlives_the_coordinator_by_its_fill_or_by_its_fallback_ticket(pauses):
    large = {"catalog.contents": 1, "catalog.size": "200 MB", "catalog.size_cv": 0}
    keys = FLEET | one_server("1 GB") | large | {"traffic.stream_rate": "200 MB/s"}
    with running(keys, stall_seconds=1 if pauses else 60) as cluster:
        digest = cluster.call("/api/v1/contents/0")["digest"]
        with cluster.http.stream("GET", cluster.redirect_for(0), timeout=30) as response:
            if pauses:
                cluster.wait_until_idle()
            cluster.children["coordinator"].process.kill()
            assert hashlib.sha256(response.read()).hexdigest() == digest
        assert cluster.center()["resumptions"] == pauses


def test_a_replica_that_is_evicted_is_still_served_on_the_tickets_issued_for_it():
    equal = {"catalog.size": "600 KB", "catalog.size_cv": 0, "traffic.stream_rate": "1 MB/s"}
    with running(FLEET | one_server("600 KB", 3) | equal, ticket_seconds=10) as cluster:
        cluster.get("/content/0")
        settle(cluster)
        early, late = cluster.redirect_for(0), cluster.redirect_for(0)
        with cluster.http.stream("GET", early) as under_way:
            cluster.get("/content/1")
            assert stored(cluster) == {"1"}
            assert is_intact(cluster, 0, under_way.read())
        assert cluster.get(late).headers["cache-status"] == "edgecdn; hit"


def test_a_static_placement_is_filled_and_outlives_a_restart_and_a_lost_disk():
    with running(FLEET | {"policy": {"placement": "proportional", "eviction": "none"}}) as cluster:
        wanted = place(cluster.scenario, load_demand(cluster.scenario)).sum(axis=1)
        for name, replicas in zip(("home", "rack"), wanted, strict=True):
            held = sum(
                each["replicas"] for each in cluster.servers() if each["server_class"] == name
            )
            assert 0.9 * replicas <= held <= replicas  # Dealing leaves out what fits nowhere.
        before = cluster.placement()
        wait_for(lambda: cluster.saved_placement() == before)
        for name in ("coordinator", "edge-0"):
            cluster.children[name].process.kill()
            cluster.children[name].process.wait()
        shutil.rmtree(cluster.folder / "edge-0")
        for name in ("coordinator", "edge-0"):
            cluster.children[name].start()
        wait_for(
            lambda: all(
                set(ids) <= set(cluster.placement().get(s, ())) for s, ids in before.items()
            ),
            60,
        )


def test_what_redis_is_sent_for_a_copy_does_not_grow_with_the_inventory():
    tiny = {"catalog.contents": 4000, "catalog.size": 100, "catalog.size_cv": 0}
    with (
        running(FLEET | one_server(300_000) | tiny | {"policy.placement": "uniform"}) as cluster,
        redis.Redis.from_url(cluster.redis_url) as store,
    ):
        wait_for(lambda: store.zcard(KEY + "replicas") == 3000)
        name = min({str(c) for c in range(4000)} - set(cluster.saved_placement()["edge-0/0"]))
        with store.monitor() as monitor:
            cluster.get(f"/content/{name}")
            longest, command = 0, ""
            while not command.startswith(f"ZADD {KEY}replicas"):
                longest = max(longest, len(command := monitor.next_command()["command"]))
        assert command.endswith(f" 0 edge-0/0 {name}")
        assert longest < 2000


def test_a_users_policy_runs_live_and_a_switch_stalls_no_viewer():
    with running(FLEET | {"policy.file": EXAMPLE}) as cluster:
        for kept in (set(), {"5"}):  # It stores what is asked for twice.
            cluster.get("/content/5")
            settle(cluster)
            assert stored(cluster) == kept
        assert cluster.put_policy(file=__file__).status_code == 422
        with cluster.send(3) as process:
            assert cluster.put_policy(preset="recommended").is_success
            assert process.wait() == 0
        assert cluster.stats()["policy_failure"] is None


def test_viewers_are_served_while_a_policy_compiles_and_after_it_fails(tmp_path):
    (file := tmp_path / "policy.py").write_text("def on_request(st, own, c):\n    pass\n")
    with running(FLEET | {"policy.file": file}) as cluster:
        cluster.get("/content/0")
        file.write_text("def on_request(st, own, c):\n    if c == 7:\n        raise KeyError\n")
        with ThreadPoolExecutor() as pool:
            switch, answered = pool.submit(cluster.put_policy), 0
            while not switch.done():
                answered += cluster.http.head("/content/0").is_success
                time.sleep(0.005)
        assert switch.result().is_success
        assert answered > 5
        assert cluster.get("/content/7").is_success
        assert "KeyError() at line 3" in wait_for(lambda: cluster.stats()["policy_failure"])
        wait_for(lambda: cluster.call("/api/v1/policy")["eviction"] == "none")
        assert cluster.get("/content/0").headers["cache-status"] == "edgecdn; hit"
        assert loadgen(cluster.url, 1)["errors"] == 0
        assert [event["level"] for event in cluster.events("coordinator")].count("error") == 1
