"""Each part of a loaded cluster is killed, frozen or cut off in turn."""

import contextlib
import json
import signal
import time

import httpx
import pytest
import redis

from edgecdn.live.processes import free_port
from tests.clusters import loadgen, running, wait_for
from tests.system.cable import Cable

SERVERS, SLOTS = 60, 4
SCENARIO = {"cluster.servers": SERVERS, "cluster.slots": SLOTS, "catalog.contents": 30}
SCENARIO |= {"catalog.size": "300 KB", "traffic.service_seconds": 0.5}
OUTAGE_SECONDS = 3.5
"""Longer than every timeout in the cluster, so that each has its effect."""
PARTS = ["edge-0", "coordinator", "redis", "data-center"]


@pytest.fixture(scope="module")
def cluster():
    with running(SCENARIO, edge_processes=3) as cluster:
        yield cluster


@contextlib.contextmanager
def load(cluster, seconds, *, may_fail=False):
    with cluster.send(seconds, "--retries", 1, "--timeout", 3) as process:
        yield
        assert process.poll() is None, "the load ended before the fault did"
        report = json.load(process.stdout)
    assert report["corrupt"] == 0
    assert may_fail or report["errors"] == 0, report["warnings"]
    assert_whole(cluster)


@contextlib.contextmanager
def outage(cluster, part, how):
    child, end = cluster.children[part], time.monotonic() + OUTAGE_SECONDS
    child.process.send_signal(signal.SIGKILL if how == "killed" else signal.SIGSTOP)
    try:
        yield
        time.sleep(max(end - time.monotonic(), 0))
    finally:
        if how == "killed":
            child.process.wait()
            child.start()
        else:
            child.process.send_signal(signal.SIGCONT)


def is_serving(cluster, servers=SERVERS):
    ready = cluster.http.get("/readyz").is_success and cluster.stats()["servers"] == servers
    return ready and cluster.get("/content/0", headers={"Range": "bytes=0-0"}).status_code == 206


def assert_whole(cluster):
    """Nobody is busy, and the coordinator, Redis and the disks have the same placement."""
    cluster.wait_until_idle()

    def agree():
        placement, saved = cluster.placement(), cluster.saved_placement()
        return all(
            ids == saved.get(name, []) == on_disk(cluster, name) for name, ids in placement.items()
        )

    wait_for(agree)


def on_disk(cluster, server):
    records = (cluster.folder / server).glob("*.json")
    return sorted(json.loads(path.read_bytes())["content"]["id"] for path in records)


def loss_numbers(cluster):
    return {entry["id"]: entry["lost_at"] for entry in cluster.call("/api/v1/lrl")["items"]}


@pytest.mark.parametrize("how", ["killed", "frozen"])
@pytest.mark.parametrize("part", PARTS)
def test_under_load(cluster, part, how):
    with load(cluster, 11, may_fail=part in ("coordinator", "data-center")):
        before = loss_numbers(cluster)
        with outage(cluster, part, how):
            if part == "edge-0":
                wait_for(lambda: cluster.stats()["servers"] == 40, 3)
            if part == "redis":
                wait_for(lambda: "adaptation is paused" in cluster.http.get("/readyz").text, 3)
        began = time.monotonic()
        wait_for(lambda: is_serving(cluster), 5)
        print(f"back {time.monotonic() - began:.1f} s after the {part} was restarted or thawed")
    assert all(number >= before[name] for name, number in loss_numbers(cluster).items())


@pytest.mark.parametrize("part", ["edge-0", "coordinator", "redis"])
def test_the_lrl_order_and_the_placement_survive_exactly(cluster, part):
    loadgen(cluster.url, 2, "--set", "traffic.load=1.5")
    assert_whole(cluster)
    wait_for(lambda: not any(server["incoming"] for server in cluster.servers()))
    before, placement = cluster.lrl(), cluster.placement()
    with outage(cluster, part, "killed"):
        pass
    wait_for(
        lambda: cluster.http.get("/readyz").is_success and cluster.stats()["servers"] == SERVERS
    )
    assert cluster.lrl() == before
    assert all(set(placement[name]) <= set(ids) for name, ids in cluster.placement().items())


def test_an_emptied_redis_is_rebuilt(cluster):
    with load(cluster, 4), redis.Redis.from_url(cluster.redis_url) as store:
        before = loss_numbers(cluster)
        store.flushall()
        wait_for(lambda: len(cluster.lrl()) == 30, 3)
    assert all(number >= before[name] for name, number in loss_numbers(cluster).items())


def test_corrupt_files_are_never_served_and_are_replaced(cluster):
    copies = cluster.stats()["placement_copies"]
    with load(cluster, 6):
        for index, path in enumerate(cluster.folder.glob("edge-1/*/*[!n]")):
            with contextlib.suppress(FileNotFoundError), path.open("r+b") as file:
                if index % 8 == 0:
                    file.seek(299_000 if index % 16 else 0)
                    file.write(b"rot")
    assert any("damaged" in event["event"] for event in cluster.events("edge-1"))
    assert cluster.stats()["placement_copies"] > copies


def test_the_contents_of_a_dead_edge_are_replicated_again():
    def stored():
        return {content for ids in cluster.placement().values() for content in ids}

    with running(SCENARIO | {"cluster.servers": 12}, edge_processes=2) as cluster:
        cluster.children["edge-0"].process.kill()
        wait_for(lambda: cluster.stats()["servers"] == 6, 3)
        content = min({str(c) for c in range(30)} - stored(), key=int)
        assert cluster.get(f"/content/{content}").headers["cache-status"].endswith("not_stored")
        wait_for(lambda: content in stored())


@pytest.mark.parametrize("viewers_too", [False, True])
def test_a_partitioned_edge(cluster, viewers_too):
    port, name = free_port(), f"edge-far-{viewers_too}"
    with contextlib.closing(Cable(cluster.port)) as link, contextlib.closing(Cable(port)) as front:
        edge = cluster.add_edge(
            name, 5, "--coordinator", link.url, "--advertise", front.url, port=port
        )
        wait_for(lambda: is_serving(cluster, SERVERS + 5) and not cluster.stats()["filling"])
        with load(cluster, 9):
            for cable in (link, front)[: 1 + viewers_too]:
                cable.cut()
            wait_for(lambda: cluster.stats()["servers"] == SERVERS, 3)
            time.sleep(OUTAGE_SECONDS - 2)
            link.mend()
            front.mend()
            wait_for(lambda: is_serving(cluster, SERVERS + 5), 5)
        edge.process.terminate()
        assert edge.process.wait(10) == 0


def test_sigterm_drains_an_edge_without_one_failed_try(cluster):
    edge = cluster.children["edge-2"]
    with cluster.send(4) as process:
        edge.process.terminate()
        assert json.load(process.stdout)["errors"] == 0
    assert edge.process.wait(20) == 0
    edge.start()
    wait_for(lambda: is_serving(cluster))


def test_a_client_that_stalls_loses_its_server():
    large = {"cluster.servers": 1, "catalog.contents": 1, "catalog.size": "64 MB"}
    with running(large) as cluster, cluster.http.stream("GET", cluster.redirect_for(0)):
        assert cluster.stats()["busy_servers"] == 1
        cluster.wait_until_idle()
        assert cluster.stats()["abandoned"] == 1


def test_a_standby_takes_over_and_regions_share_the_data_center():
    def stats(port):
        return httpx.get(f"http://127.0.0.1:{port}/api/v1/stats", trust_env=False).json()

    with running(SCENARIO | {"cluster.servers": 5}, edge_processes=1) as cluster:
        spare, east = free_port(), free_port()
        cluster.add_coordinator("coordinator-spare", spare)
        cluster.add_coordinator("coordinator-east", east, "--region", "east")
        cluster.add_edge("edge-both", 5, "--coordinator", f"{cluster.url},127.0.0.1:{spare}")
        cluster.add_edge("edge-east", 3, "--coordinator", f"127.0.0.1:{east}")
        wait_for(
            lambda: "standing by" in stats(spare)["detail"] and stats(east).get("servers") == 3
        )
        wait_for(lambda: cluster.stats()["servers"] == 10)
        sent = loadgen(cluster.url, 2)["sent"]
        assert loadgen(f"127.0.0.1:{east}", 2)["sent"] == stats(east)["requests"] > 0

        cluster.children["coordinator"].process.kill()
        wait_for(lambda: stats(spare).get("servers") == 5, 5)
        assert stats(spare)["requests"] == sent
        assert loadgen(f"127.0.0.1:{spare}", 1)["errors"] == 0
