"""Invitations through restarts, and a volunteer's cap and status page."""

import os
import signal

import pytest
import redis

from edgecdn.live.processes import stop
from tests.clusters import KEY, STATIC, running, wait_for
from tests.ports import free_port
from tests.system.pairs import COORDINATORS, paired, stopped
from tests.system.test_redis import start_redis  # noqa: F401
from tests.volunteers import Volunteer, invite, is_routed, listed, volunteer

SMALL = STATIC | {"cluster.servers": 2, "cluster.slots": 2, "catalog.contents": 2}
SMALL |= {"traffic.service_seconds": 0.02}
NAME, SIZE, CAP = "<img src=x onerror=alert(1)>.bin", 100_000, 2_000_000


def revoke(cluster, name):
    return cluster.call(f"/api/v1/invitations/{name}", method="DELETE")


def void_keys(cluster, coordinator):
    events = cluster.events(coordinator)
    return [each["node"] for each in events if each["event"] == "an edge's key is void"]


def test_invitations_and_revocations_outlast_a_failover_and_a_redis_that_forgets():
    table = KEY + "invitations"
    with (
        paired(SMALL, edge_processes=1) as pair,
        redis.Redis.from_url(pair.redis_url) as store,
        volunteer(pair, "ann") as ann,
        volunteer(pair, "bob") as bob,
    ):
        leader, standby = sorted(COORDINATORS, key=pair.leads, reverse=True)
        ann.wait_until("joined")
        bob.wait_until("joined")
        before = store.hgetall(table)
        revoke(pair, "bob")
        after = store.hgetall(table)
        assert after != before and not any(ann.key[-32:].encode() in v for v in after.values())
        bob.wait_until("revoked")
        wait_for(lambda: void_keys(pair, standby) == ["bob"])

        store.flushall()
        wait_for(lambda: store.hgetall(table) == after)
        with stopped(pair.children[leader], "killed"):
            # As a replica would be that was promoted without the last write.
            store.pipeline().hset(table, mapping=before).set(f"{table}-stamp", "old").execute()
            wait_for(lambda: pair.leads(standby) and is_routed(pair, "ann"), 30)
            assert not is_routed(pair, "bob")
            wait_for(lambda: store.hgetall(table) == after)

        for name in (leader, standby):
            pair.children[name].process.kill()
        for child in (bob.child, pair.children[leader], pair.children[standby]):
            stop([child])
            child.start()
        wait_for(lambda: is_routed(pair, "ann"), 90)
        bob.wait_until("revoked")
        # The proxy may still pick the standby, which refuses until it has met the leader.
        assert "bob/0" not in wait_for(pair.placement)


def test_a_revocation_that_a_replica_lacks_counts_but_is_not_confirmed(start_redis):  # noqa: F811
    primary = start_redis()
    replica = start_redis("--replicaof", "127.0.0.1", primary.port)
    wait_for(lambda: replica.info("replication")["master_link_status"] == "up")
    with running(SMALL, redis_url=primary.url, edge_processes=1) as cluster:
        invite(cluster, "ann", "http://ann.example")
        assert replica.hexists(KEY + "invitations", "ann")
        frozen = replica.info("server")["process_id"]
        os.kill(frozen, signal.SIGSTOP)
        with pytest.raises(OSError, match="repeat it"):
            revoke(cluster, "ann")
        assert listed(cluster, "ann")["standing"] == "revoked"
        os.kill(frozen, signal.SIGCONT)
        assert revoke(cluster, "ann")["standing"] == "revoked"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Its own edge is stopped, so that every hit is a volunteer's."""
    (folder := tmp_path_factory.mktemp("catalog")).joinpath(NAME).write_bytes(os.urandom(SIZE))
    fleet = [{"name": "box", "count": 1, "storage": "200 KB", "streams": 1}]
    scenario = STATIC | {"catalog.directory": folder, "cluster.fleet": fleet}
    with running(scenario | {"policy.placement": "uniform"}) as cluster:
        stop([cluster.children["edge-0"]])
        cluster.body = (folder / NAME).read_bytes()
        yield cluster


def test_a_capped_edge_fails_no_view_and_stays_capped_through_a_kill(cluster):
    with volunteer(cluster, "ann", "--monthly-cap", CAP, "--streams", 4) as ann:
        ann.wait_until_filled()
        wait_for(lambda: "no demand" in ann.page())
        assert cluster.get(f"/content/{NAME}").headers["x-edge-server"] == "ann/0"
        wait_for(lambda: "Serving" in ann.page())
        assert "&lt;img src=x" in ann.page() and "<img" not in ann.page()

        for _ in range(2 * CAP // SIZE):
            assert cluster.get(f"/content/{NAME}").content == cluster.body
        ann.wait_until("capped")
        wait_for(lambda: listed(cluster, "ann")["standing"] == "capped")
        stats = ann.stats()
        assert 0.9 * CAP <= stats["month_bytes"] == stats["sent_bytes"] <= CAP
        assert not is_routed(cluster, "ann") and "monthly cap" in ann.page()

        ann.child.process.kill()
        ann.child.process.wait()
        ann.child.start()
        ann.wait_until("capped")
        assert ann.stats()["month_bytes"] >= stats["month_bytes"]


def test_a_player_that_began_at_an_edge_stays_there_once_it_is_capped(cluster):
    with volunteer(cluster, "bob", "--monthly-cap", 25.5 * SIZE, "--streams", 4) as bob:
        bob.wait_until_filled()
        begun = cluster.get(f"/content/{NAME}")
        wait_for(lambda: cluster.get(f"/content/{NAME}") and bob.stats()["standing"] == "capped")
        later = cluster.http.get(begun.url, headers={"Range": "bytes=5-1004"})
        assert (later.status_code, later.content) == (206, cluster.body[5:1005])


def test_the_page_says_why_an_edge_has_not_joined(cluster):
    port = free_port()
    key = invite(cluster, "lost", f"http://127.0.0.1:{port}")
    edge = Volunteer(cluster, "lost", key, port, "--coordinator", f"127.0.0.1:{free_port()}")
    try:
        wait_for(lambda: "not joined" in edge.page() and "Cannot connect" in edge.page())
    finally:
        stop([edge.child])


@pytest.mark.parametrize(
    ("change", "options", "why"),
    [
        (lambda key: key[:-4], (), "all of it"),
        (lambda key: key[:-32] + "0" * 32, (), "did not issue"),
        (str, ("--name", "other"), "--name"),
        (str, ("--advertise", "other.example"), "--advertise"),
        (str, ("--monthly-cap", "lots"), "--monthly-cap"),
        (str, ("--streams", 300), "256 streams"),
    ],
)
def test_a_wrong_key_or_setting_is_one_error(cluster, change, options, why):
    key = change(invite(cluster, "wrong", f"http://127.0.0.1:{free_port()}"))
    edge = Volunteer(cluster, "wrong", key, 0, *options)
    assert edge.child.process.wait(30) == 2
    assert why in edge.child.last_words() and key not in edge.child.log.read_text()
