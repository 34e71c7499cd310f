"""A small fleet that pulls through: first under load, and then one request at a time."""

import hashlib
import shutil

import pytest

from benchmarks.live import simulated_offloads
from cdn_core.errors import InputError
from cdn_core.protocol.edge_link import PROTOCOL, Hello, Offer
from cdn_core.protocol.tickets import Signer
from cdn_core.scenario.file import load_scenario
from coordinator.routing.fleet import RemoteEdge
from coordinator.routing.membership import Membership
from edge_server.offer import read_offer
from tests.clusters import loadgen, metrics, running, wait_for
from tests.replicas import content_in

FLEET = {
    "cluster.fleet": [
        {"name": "home", "count": 6, "storage": "1.5 MB", "streams": 3},
        {"name": "rack", "count": 1, "storage": "6 MB", "upload": "8 MB/s"},
    ],
    "cluster.copy_time": 0.2,
    "catalog.contents": 600,
    "catalog.size": "100 KB",
    "catalog.size_cv": 0.7,
    "traffic.stream_rate": "400 KB/s",
    "traffic.load": 0.7,
    "traffic.zipf": 1.0,
    "policy": {"placement": "empty", "eviction": "lru", "copy_source": "through"},
}


@pytest.fixture(scope="module")
def loaded(tmp_path_factory):
    record = tmp_path_factory.mktemp("fleet") / "sent.csv"
    with running(FLEET, ticket_seconds=1) as cluster:
        report = loadgen(cluster.url, 4, "--record", record)
        settle(cluster)
        cluster.run = report, cluster.stats(), cluster.center(), record
        yield cluster


@pytest.fixture
def cluster(loaded):
    settle(loaded)
    return loaded


def settle(cluster):
    wait_for(
        lambda: not any(each["incoming"] or each["busy_streams"] for each in cluster.servers())
    )


def stored(cluster):
    return {name for ids in cluster.placement().values() for name in ids}


def cold(cluster):
    """The largest content that no edge stores."""
    everywhere, contents = stored(cluster), cluster.call("/api/v1/contents?limit=1000")["items"]
    return max((c for c in contents if c["id"] not in everywhere), key=lambda c: c["size"])


def test_everyone_counts_the_same_requests_and_bytes(loaded):
    report, stats, center, _ = loaded.run
    assert (report["errors"], report["corrupt"], report["unfinished"]) == (0, 0, 0)
    assert report["sent"] == stats["requests"] > 300
    assert report["data_center"] == stats["losses"] == center["losses"] > 0
    assert report["origin_bytes"] == stats["origin_bytes"] == center["origin_bytes"]
    assert report["bytes"] == stats["bytes"] == metrics(loaded.port)["edgecdn_bytes_total"]
    assert stats["origin_copies"] == stats["failed_copies"] == 0
    assert sum(each["bytes"] for each in stats["classes"]) == stats["bytes"] - stats["origin_bytes"]
    assert [(each["servers"], each["streams"]) for each in stats["classes"]] == [(6, 18), (1, 20)]


def test_byte_offload_is_the_simulators_for_the_same_requests(loaded):
    _, stats, _, record = loaded.run
    simulated = simulated_offloads(loaded.scenario, record, 50)
    # The live run is one more draw of the engine's choices.
    assert stats["byte_offload"] == pytest.approx(simulated.mean(), abs=4 * simulated.std())
    assert simulated.std() < 0.02


def test_disks_redis_and_the_engine_agree_within_the_storage(cluster):
    for server in cluster.servers():
        files = [path for path in (cluster.folder / server["name"]).iterdir() if not path.suffix]
        stored = sum(content_in(path.read_bytes()).size for path in files)
        assert stored == server["used"] <= server["storage"]
    filled = {name: ids for name, ids in cluster.placement().items() if ids}
    wait_for(lambda: cluster.saved_placement() == filled)


@pytest.mark.parametrize("viewer", ["stays", "asks for a range", "leaves", "never comes"])
def test_a_miss_is_fetched_once_and_kept_whatever_the_viewer_does(cluster, viewer):
    content, before, sent = cold(cluster), cluster.stats(), cluster.center()["sent_bytes"]
    headers = {"Range": "bytes=-10"} if viewer == "asks for a range" else {}
    url = cluster.http.get(f"/content/{content['id']}", headers=headers).headers["location"]
    assert not url.startswith(cluster.data_center_url)
    if viewer != "never comes":
        with cluster.http.stream("GET", url, headers=headers) as response:
            assert response.headers["cache-status"] == "edgecdn; fwd=miss; detail=not_stored"
            if viewer == "stays":
                wait_for(lambda: content["id"] in stored(cluster))
                assert hashlib.sha256(response.read()).hexdigest() == content["digest"]
            elif headers:
                assert (response.status_code, len(response.read())) == (206, 10)
    settle(cluster)
    assert content["id"] in stored(cluster)
    grown = {key: cluster.stats()[key] - before[key] for key in ("losses", "bytes", "origin_bytes")}
    assert (grown["losses"], grown["origin_bytes"]) == (1, content["size"])
    if viewer == "leaves":
        assert 0 < grown["bytes"] < content["size"]
    else:
        assert grown["bytes"] == {"stays": content["size"], "never comes": 0}.get(viewer, 10)
    assert cluster.center()["sent_bytes"] == sent + content["size"]


def test_a_viewer_whose_edge_cannot_store_is_served_by_the_data_center(cluster):
    content, before = cold(cluster), cluster.stats()
    for server in cluster.servers():
        shutil.rmtree(cluster.folder / server["name"])
    response = cluster.get(f"/content/{content['id']}")
    assert hashlib.sha256(response.content).hexdigest() == content["digest"]
    settle(cluster)
    grown = [cluster.stats()[key] - before[key] for key in ("requests", "losses", "failed_copies")]
    assert grown == [1, 1, 1]


def seated(membership, name, servers=1, earlier=None, **offer):
    hello = Hello(
        protocol=PROTOCOL,
        node=name,
        url="http://x",
        session="0",
        now=0,
        offer=Offer(**offer),
        inventories=[{}] * servers,
    )
    seats, node = membership.seats_for(hello, earlier or {}), RemoteEdge(hello, Signer(""))
    for seat in seats:
        membership.add(node, len(membership.servers), seat)
    return [(seat.server_class, seat.storage, seat.streams) for seat in seats]


def test_processes_that_each_host_a_part_make_up_the_fleet():
    membership = Membership(load_scenario("mixed"), 10)
    assert [len(seated(membership, f"e{i}", 0, parts=3)) for i in range(4)] == [118, 118, 116, 0]
    assert [each.servers for each in membership.classes.values()] == [300, 50, 2]


def test_a_server_has_its_class_and_what_its_flags_say():
    membership = Membership(load_scenario("demo", FLEET), 10)
    assert seated(membership, "a", earlier={"a/0": "rack"}) == [("rack", 6_000_000, 20)]
    assert seated(membership, "b", server_class="rack", storage=5) == [("rack", 5, 20)]
    assert seated(membership, "c", storage=7, upload=900_000) == [("other", 7, 2)]
    for offer, cause in (
        ({"server_class": "hut"}, "only home, rack"),
        ({"upload": 9}, "one stream"),
    ):
        with pytest.raises(InputError, match=cause):
            seated(membership, "d", **offer)
    with pytest.raises(InputError, match=r"cluster\.fleet"):
        seated(Membership(load_scenario("demo"), 10), "e", storage=7)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("2/3", None, None, None, None), "--servers"),
        (("0", None, None, None, None), "--servers"),
        (("1", None, "lots", None, None), "--storage"),
        (("1", None, None, "5 Mb/s", None), "bits or bytes"),
    ],
)
def test_a_bad_flag_is_named(flags, cause):
    with pytest.raises(InputError, match=cause):
        read_offer(*flags)
