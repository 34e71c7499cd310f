"""Preloads and pins in real clusters."""

import json
import os
import random
import signal
import subprocess
from collections import Counter

import pytest
import redis

from cdn_core.protocol.cluster_token import bearer
from edgecdn.live.processes import stop
from tests.clusters import KEY, TOKEN, command, run, running, wait_for
from tests.origins import Page, Site, caching

SLICE = 100_000
HOMES = [{"name": "home", "count": 6, "storage": "1 MB", "streams": 8}]
KEYS = {"cluster.fleet": HOMES, "catalog.slice_size": SLICE, "catalog.max_contents": 100}
KEYS |= {"policy": {"placement": "empty", "eviction": "lru", "copy_source": "through"}}
KEYS |= {"catalog.max_slices": 100}


@pytest.fixture(scope="module")
def site():
    with Site() as site:
        yield site


@pytest.fixture(scope="module")
def shared(site):
    with caching(site.url, KEYS, edge_processes=3, ticket_seconds=0.5) as cluster:
        yield cluster


@pytest.fixture
def cluster(shared):
    yield shared
    wait_for(lambda: shared.call("/api/v1/purge", {"prefixes": ["/"]}, "POST"))


def publish(site, name, size, seed=0, **page):
    site.pages[name] = Page(body := random.Random(f"{name}{seed}").randbytes(size), **page)
    return body


def environment(cluster):
    return os.environ | {"EDGECDN_TOKEN": TOKEN, "EDGECDN_URL": cluster.url}


def edgecdn(cluster, *arguments, **options):
    return run("edgecdn", *arguments, env=environment(cluster), **options)


def post(cluster, *paths, **asked):
    body = {"paths": paths, **asked}
    return cluster.http.post("/api/v1/preload", json=body, headers=bearer(TOKEN))


def ended(cluster, answer):
    assert answer.status_code == 202, answer.text
    route = f"/api/v1/preload/{answer.json()['id']}"
    return wait_for(lambda: (state := cluster.call(route))["state"] != "running" and state)


def preloaded(cluster, *paths, **asked):
    state = ended(cluster, post(cluster, *paths, **asked))
    assert state["state"] == "done", state
    return state


def pins(cluster):
    return {each["id"]: each for each in cluster.call("/api/v1/pins")["items"]}


def holders(cluster, name):
    """The servers that store each slice of a content, as Redis has them."""
    present, found = cluster.placement(), {}
    for server, names in cluster.saved_placement().items():
        for each in names:
            if each.partition("\0")[0] == name and server in present:
                found.setdefault(each, set()).add(server)
    return found


def replicas(cluster, name):
    """How many slices have each number of replicas."""
    return Counter(map(len, holders(cluster, name).values()))


def test_the_command_spreads_the_slices_and_reads_the_origin_once(cluster, site, tmp_path):
    film, _ = publish(site, "a film.mp4", 6 * SLICE), publish(site, "notes.txt", 500)
    (tmp_path / "list").write_text("# The release\n/notes.txt\n\na%20film.mp4\n", "utf-16")
    done = edgecdn(cluster, "preload", "a film.mp4", "--from", tmp_path / "list", "--replicas", 2)
    assert done.stdout.startswith("Stored 2 replicas of 2 contents (7 slices, 600 kB)"), done.stderr
    assert "600 kB from the data center and 600 kB between edges" in done.stdout
    wait_for(lambda: replicas(cluster, "a film.mp4") == {2: 6})
    placed = holders(cluster, "a film.mp4").values()
    assert set(Counter(server for each in placed for server in each).values()) == {2}
    assert all(len({server.partition("/")[0] for server in each}) == 2 for each in placed)
    again = preloaded(cluster, "a film.mp4", replicas=2)
    assert (again["stored_bytes"], again["data_center_bytes"], again["peer_bytes"]) == (
        *(2 * len(film), 0, 0),
    )
    assert cluster.get("/content/a film.mp4").content == film
    assert site.cost("a film.mp4")[1] == len(film) and pins(cluster) == {}


@pytest.mark.parametrize(
    ("path", "asked", "status", "why"),
    [
        ("missing", {}, 422, "missing: the origin answers 404"),
        ("private", {}, 422, "private: it may not be stored, for the reason `private`"),
        ("../up", {}, 422, "no `..`"),
        ("good", {"replicas": 7}, 409, "7 replicas need as many servers, and there are 6"),
        ("large", {"replicas": 4}, 409, "need 8.4 MB, and the unpinned storage is 6 MB"),
        ("good", {"replicas": 0}, 422, "replicas"),
        ("good", {"zone": "north"}, 422, "zone"),
    ],
)
def test_a_refusal_names_its_cause_and_stores_nothing(shared, site, path, asked, status, why):
    publish(site, "good", SLICE), publish(site, "large", 20 * SLICE)
    publish(site, "private", 10, headers={"Cache-Control": "private"})
    answer = post(shared, "good", path, pin=True, **asked)
    assert answer.status_code == status and why in answer.json()["detail"]
    assert pins(shared) == {} and site.cost("good")[1] == site.cost("large")[1] == 0
    assert not any(each["contents"] or each["incoming"] for each in shared.servers())


def test_the_routes_need_the_token_and_take_a_long_list_only_with_it(shared):
    long = {"paths": ["a" * 100] * 1000}
    assert shared.http.post("/api/v1/preload", json={"paths": ["a"]}).status_code == 401
    assert shared.http.get("/api/v1/pins").status_code == 401
    assert shared.http.post("/api/v1/unpin", json=long).status_code == 413
    assert shared.call("/api/v1/unpin", long, "POST") == {"unpinned": 0}
    refused = edgecdn(shared, "preload", "--from", "-", "--json", input="missing\n")
    assert (refused.returncode, refused.stdout) == (2, "")
    assert refused.stderr == "error: nothing was stored: missing: the origin answers 404\n"


def test_pins_outlast_a_crawler_and_take_room_until_they_are_removed(cluster, site):
    def crawl():
        for number in range(120):
            publish(site, name := f"crawled-{number}", 2 * SLICE)
            assert cluster.get(f"/content/{name}").status_code == 200

    publish(site, "game", 20 * SLICE), publish(site, "next", 30 * SLICE)
    preloaded(cluster, "game", replicas=2, pin=True)
    placed = wait_for(lambda: replicas(cluster, "game") == {2: 20} and holders(cluster, "game"))
    crawl()  # It also overflows the coordinator's tables of contents and of slices.
    assert holders(cluster, "game") == placed and site.cost("game")[1] == 20 * SLICE
    assert "the unpinned storage is 2 MB" in post(cluster, "next").json()["detail"]
    assert edgecdn(cluster, "pins").stdout.split()[5:] == [
        *("game", "2", "2", "MB", "4", "MB", "complete")
    ]
    assert edgecdn(cluster, "unpin", "/game").stdout == "Unpinned 1 content.\n"
    preloaded(cluster, "next", replicas=2)
    wait_for(lambda: replicas(cluster, "next") == {2: 30} and not holders(cluster, "game"))


def test_the_rate_holds_copies_back_and_a_cancel_or_a_purge_ends_them(cluster, site):
    publish(site, "slow", 5 * SLICE)
    first = post(cluster, "slow", pin=True, bytes_per_second=1000)
    route = f"/api/v1/preload/{first.json()['id']}"
    wait_for(lambda: cluster.call(route)["data_center_bytes"])
    preloaded(cluster, "good")
    assert cluster.call(route)["data_center_bytes"] == SLICE and "slow" in pins(cluster)
    assert cluster.call(route, method="DELETE")["state"] == "cancelled" and pins(cluster) == {}

    second = post(cluster, "slow", pin=True, bytes_per_second=1000)
    cluster.call("/api/v1/purge", {"ids": ["slow"]}, "POST")
    assert ended(cluster, second)["problem"] == "slow was purged" and pins(cluster) == {}
    with redis.Redis.from_url(cluster.redis_url) as store:
        assert not store.exists(f"{KEY}pins")


def test_a_pin_follows_a_new_version_and_replaces_a_lost_holder(cluster, site):
    """Both wait for the same grace, so they share a test."""
    publish(site, "kept", 6 * SLICE), publish(site, "edited", 2 * SLICE), publish(site, "gone", 9)
    preloaded(cluster, "kept", "edited", "gone", replicas=2, pin=True)
    new = publish(site, "edited", 3 * SLICE, seed=1)
    del site.pages["gone"]
    cluster.http.head("/content/edited", headers={"Cache-Control": "no-cache"})
    assert cluster.get("/content/gone", headers={"Cache-Control": "no-cache"}).status_code == 404
    stop([edge := cluster.children["edge-0"]])
    wait_for(lambda: not pins(cluster)["kept"]["complete"])
    wait_for(lambda: pins(cluster)["kept"]["complete"] and pins(cluster)["edited"]["complete"], 40)
    wait_for(lambda: (replicas(cluster, "kept"), replicas(cluster, "edited")) == ({2: 6}, {2: 3}))
    assert wait_for(lambda: pins(cluster)["gone"]["problem"]) == "gone: the origin answers 404"
    assert cluster.get("/content/edited").content == new and site.cost("kept")[1] == 6 * SLICE
    edge.start()
    wait_for(lambda: len(cluster.servers()) == 6)
    wait_for(lambda: pins(cluster)["kept"]["stored_bytes"] == 12 * SLICE)


def test_pins_and_a_preload_under_way_survive_the_leader(cluster, site):
    publish(site, "old", 10 * SLICE), publish(site, "new", 10 * SLICE)
    preloaded(cluster, "old", replicas=3, pin=True)
    arguments = command("edgecdn", "preload", "new", "--rate", "400kB/s", "--json")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(arguments, env=environment(cluster), **pipes) as process:
        wait_for(lambda: len(holders(cluster, "new")) >= 2)
        (leader := cluster.children["coordinator"]).process.send_signal(signal.SIGKILL)
        leader.process.wait()
        leader.start()
        output, errors = process.communicate(timeout=90)
    assert "The preload resumes" in errors and json.loads(output)["state"] == "done"
    assert json.loads(output)["data_center_bytes"] <= 8 * SLICE
    assert pins(cluster)["old"]["complete"] and site.cost("old")[1] == 10 * SLICE
    wait_for(lambda: replicas(cluster, "new") == {1: 10})
    assert "unpinned storage is 3 MB" in post(cluster, "new", replicas=4).json()["detail"]


def test_a_listed_catalog_in_slots_keeps_its_pins_through_a_reload(tmp_path):
    for number in range(20):
        (tmp_path / f"{number}.bin").write_bytes(bytes([number]) * 1000)
    keys = {"catalog.directory": str(tmp_path), "cluster.servers": 4, "cluster.slots": 2}
    with running(keys) as cluster:
        assert "no such content" in post(cluster, "20.bin").json()["detail"]
        preloaded(cluster, "18.bin", "19.bin", replicas=3, pin=True)
        assert "need 4 slots" in post(cluster, "0.bin", replicas=4).json()["detail"]
        (tmp_path / "20.bin").write_bytes(b"new")
        cluster.call("/api/v1/catalog/reload", method="POST")
        wait_for(lambda: [each["complete"] for each in pins(cluster).values()] == [True, True])
        assert cluster.call("/api/v1/contents/19.bin")["replicas"] >= 3
