"""One loaded run of an adaptive cluster, examined from every side."""

import itertools
import threading
from collections import defaultdict
from types import SimpleNamespace

import pytest
import redis

from tests.clusters import loadgen, running, wait_for

SLOTS = 4
SCENARIO = {
    "cluster.servers": 40,
    "cluster.slots": SLOTS,
    "catalog.contents": 20,
    "traffic.service_seconds": 0.2,
}


def replicas_on_disk(cluster):
    """The most that any server has. Listing one small folder is a single system call."""
    shelves = cluster.folder.glob("edge-*/[0-9]*")
    return max(sum(not path.suffix for path in shelf.iterdir()) for shelf in shelves)


@pytest.fixture(scope="module")
def run():
    with running(SCENARIO, log_level="debug") as cluster:
        before, fullest, done = (cluster.placement(), cluster.lrl()), [], threading.Event()

        def watch_disks():
            while not done.wait(0.01):
                fullest.append(replicas_on_disk(cluster))

        watcher = threading.Thread(target=watch_disks)
        watcher.start()
        try:
            report = loadgen(cluster.url, 8)
        finally:
            done.set()
            watcher.join()
        cluster.wait_until_idle()
        wait_for(lambda: not any(server["incoming"] for server in cluster.servers()))
        yield SimpleNamespace(cluster=cluster, report=report, before=before, fullest=fullest)


def test_every_body_arrives_intact(run):
    assert run.report["sent"] > 1000
    assert (run.report["errors"], run.report["corrupt"], run.report["unfinished"]) == (0, 0, 0)


def test_loadgen_the_coordinator_and_the_data_center_agree(run):
    stats = run.cluster.stats()
    center = run.cluster.get(f"{run.cluster.data_center_url}/api/v1/stats").json()
    assert run.report["sent"] == stats["requests"]
    assert run.report["edge"] == stats["edge_served"]
    assert run.report["data_center"] == stats["losses"] == center["losses"] > 0
    assert stats["origin_copies"] == center["origin_copies"] > 0
    assert stats["placement_copies"] == center["placement_copies"] == 40 * SLOTS


def test_virtual_losses_are_copied_from_peers(run):
    urls = {server["url"] for server in run.cluster.servers()}
    uploads = sum(run.cluster.get(f"{url}/api/v1/stats").json()["uploaded"] for url in urls)
    stats = run.cluster.stats()
    assert 0 < uploads == stats["peer_copies"] <= stats["virtual_losses"]
    assert stats["failed_copies"] == 0


def test_no_server_serves_two_requests_at_once(run):
    services = defaultdict(list)
    for event in run.cluster.events("edge-0") + run.cluster.events("edge-1"):
        if event["event"] == "served":
            services[event["server"]].append((event["from"], event["to"]))
    assert sum(map(len, services.values())) >= run.report["edge"]
    for spans in services.values():
        assert all(a[1] <= b[0] for a, b in itertools.pairwise(sorted(spans)))
    assert run.cluster.stats()["losses_by_reason"]["refused"] == 0


def test_no_server_ever_holds_more_than_its_slots(run):
    assert max(run.fullest) == SLOTS


def test_a_server_is_held_for_its_service_time(run):
    stats = run.cluster.stats()
    # Over 1,000 exponential draws have a mean within 12% (4 deviations) of the law's.
    assert stats["mean_service_seconds"] == pytest.approx(0.2, rel=0.12)
    assert stats["mean_hold_seconds"] > stats["mean_service_seconds"] - 0.002


def test_replicas_move_and_redis_follows(run):
    cluster = run.cluster
    assert cluster.placement() != run.before[0]
    assert cluster.lrl() != run.before[1]
    with redis.Redis.from_url(cluster.redis_url, decode_responses=True) as store:
        assert store.zrange("edgecdn:default:lrl", 0, -1) == cluster.lrl()
        assert store.get("edgecdn:default:format") == "3"
    wait_for(lambda: cluster.saved_placement() == cluster.placement())


def test_the_relay_passes_the_same_bytes(run):
    report = loadgen(run.cluster.url, 1, "--relay")
    assert report["relayed"]
    assert report["edge"] + report["data_center"] == report["sent"] > 0


def test_no_service_logged_an_error(run):
    for name in ("coordinator", "data-center", "edge-0", "edge-1"):
        assert [e for e in run.cluster.events(name) if e["level"] in ("warning", "error")] == []
