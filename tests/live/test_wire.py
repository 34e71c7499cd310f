"""A fleet's real files: at the viewer's speed, checked, and counted as they were sent."""

import hashlib
import random
import time

import httpx
import pytest

from tests.clusters import metrics, running, wait_for

FILM = random.Random(1).randbytes(24_000_000)
CLIP, HUGE = FILM[:3_000_000], FILM + FILM[:6_000_000]
RANGE = {"Range": "bytes=1000000-1000099"}


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    media = tmp_path_factory.mktemp("media")
    for name, data in {"film": FILM, "clip": CLIP, "huge": HUGE}.items():
        (media / name).write_bytes(data)
    scenario = {
        "catalog.directory": media,
        "cluster.fleet": [{"name": "box", "count": 1, "storage": "28 MB", "streams": 1}],
        "traffic.stream_rate": "1 KB/s",  # A paced body would take hours.
        "policy": {"placement": "empty", "eviction": "lru", "copy_source": "through"},
    }
    with running(scenario) as cluster:
        cluster.edge = cluster.servers()[0]["url"]
        yield cluster


@pytest.fixture
def cluster(shared):
    for name in ("film", "clip"):
        wait_for(lambda name=name: is_hit(shared.get(f"/content/{name}")))
    shared.wait_until_idle()
    return shared


def is_hit(response):
    return response.headers["cache-status"] == "edgecdn; hit"


def edge_stats(cluster):
    return cluster.call("/api/v1/stats", url=cluster.edge)


def replica(cluster, name):
    return cluster.folder / "edge-0/0" / hashlib.sha256(name.encode()).hexdigest()[:32]


def spoil(path, offset):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(b"rot")


def counts(cluster):
    """The coordinator's bytes and origin bytes, less what the holders say that they have sent."""
    stats, center, edge = cluster.stats(), cluster.center(), edge_stats(cluster)
    return stats["bytes"] - edge["sent_bytes"], stats["origin_bytes"] - center["origin_bytes"]


def test_bodies_and_ranges_from_memory_are_right(cluster):
    for headers, body in [({}, FILM), ({}, FILM), (RANGE, FILM[1_000_000:1_000_100])]:
        response = cluster.get("/content/film", headers=headers)
        assert is_hit(response)
        assert response.content == body
        cluster.wait_until_idle()
    assert edge_stats(cluster)["memory_bytes"] >= len(FILM)


def test_a_file_that_changes_under_a_response_changes_none_of_it_and_is_found_out(cluster):
    damaged = edge_stats(cluster)["damaged_replicas"]
    cluster.get("/content/clip")
    cluster.wait_until_idle()
    with cluster.http.stream("GET", cluster.redirect_for("clip")) as response:
        assert is_hit(response)
        for offset in range(0, len(CLIP), 100_000):
            spoil(replica(cluster, "clip"), offset)
        assert response.read() == CLIP
    cluster.wait_until_idle()
    assert cluster.get("/content/clip").content == CLIP
    assert edge_stats(cluster)["damaged_replicas"] == damaged + 1


def test_after_damage_further_on_the_rest_comes_from_the_data_center(cluster):
    spoil(replica(cluster, "clip"), 2_000_000)
    before, damaged = cluster.stats(), edge_stats(cluster)["damaged_replicas"]
    assert cluster.get("/content/clip").content == CLIP
    assert edge_stats(cluster)["damaged_replicas"] == damaged + 1
    cluster.wait_until_idle()
    grown = [cluster.stats()[key] - before[key] for key in ("requests", "losses", "bytes")]
    assert grown == [1, 1, len(CLIP)]


@pytest.mark.parametrize("name", ["clip", "huge"])
def test_a_player_gets_later_ranges_from_the_same_url_and_each_is_counted(cluster, name):
    url = cluster.redirect_for(name)
    assert url.startswith(cluster.edge if name == "clip" else cluster.data_center_url)
    cluster.http.get(url)
    before = cluster.stats()
    for _ in range(3):
        response = cluster.http.get(url, headers=RANGE | {"User-Agent": "Mozilla/5.0"})
        assert (response.status_code, response.content) == (206, FILM[1_000_000:1_000_100])
    grown = [cluster.stats()[key] - before[key] for key in ("requests", "bytes", "origin_bytes")]
    assert grown == [3, 300, 0 if name == "clip" else 300]


def test_a_reused_url_gets_no_stream_beyond_the_servers(cluster):
    url = cluster.redirect_for("film")
    with cluster.http.stream("GET", url):
        again = cluster.http.get(url, headers=RANGE)
        assert (again.status_code, again.content) == (206, FILM[1_000_000:1_000_100])
        assert again.headers["cache-status"].endswith("detail=busy")
        assert cluster.stats()["busy_streams"] == 1


def test_a_player_stays_with_an_edge_that_has_lost_the_content(cluster):
    url = cluster.redirect_for("clip")
    cluster.http.get(url)
    cluster.wait_until_idle()
    edge = cluster.children["edge-0"]
    edge.process.kill()
    edge.process.wait()
    wait_for(lambda: not cluster.servers())
    replica(cluster, "clip").unlink()
    cluster.add_edge("edge-0", 1, port=httpx.URL(url).port)
    assert wait_for(cluster.servers)[0]["contents"] == ["film"]
    before = cluster.stats()["origin_bytes"]
    response = cluster.http.get(url, headers=RANGE | {"User-Agent": "Mozilla/5.0"})
    assert (response.status_code, response.content) == (206, FILM[1_000_000:1_000_100])
    wait_for(lambda: cluster.placement() == {"edge-0/0": ["clip", "film"]})
    assert cluster.stats()["origin_bytes"] == before + len(CLIP)


@pytest.mark.parametrize("name", ["film", "huge"])
@pytest.mark.parametrize("viewer", ["leaves", "takes more than it asked for"])
def test_bytes_are_counted_as_they_were_sent(cluster, name, viewer):
    before, sent, counted = counts(cluster), cluster.center()["sent_bytes"], metrics(cluster.port)
    if viewer == "leaves":
        with cluster.http.stream("GET", cluster.redirect_for(name)) as response:
            next(response.iter_raw())
    else:
        cluster.http.get(cluster.http.get(f"/content/{name}", headers=RANGE).headers["location"])
    cluster.wait_until_idle()
    wait_for(lambda: not cluster.center()["open_streams"])
    direct = cluster.center()["sent_bytes"] - sent
    wait_for(lambda: counts(cluster) == (before[0] + direct, before[1]))
    unsent = "edgecdn_unsent_bytes_total"
    assert (metrics(cluster.port)[unsent] > counted[unsent]) == (viewer == "leaves")


def test_an_edge_sends_no_faster_than_its_upload(cluster):
    edge = cluster.children["edge-0"].process
    edge.terminate()
    edge.wait()
    cluster.add_edge("edge-0", 1, "--upload", "10MB/s", "--streams", "2")
    assert wait_for(cluster.servers)[0]["streams"] == 2
    for _ in ("from the disk", "into memory", "from memory"):
        began, response = time.monotonic(), cluster.get("/content/clip")
        assert is_hit(response)
        assert response.content == CLIP
        assert time.monotonic() - began > 0.24  # 0.3 s, less the credit of an idle uplink.
