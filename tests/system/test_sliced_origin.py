"""Large contents of a web server, which the fleet stores and serves slice by slice."""

import email
import hashlib
import random
import re
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis

from cdn_core.protocol.routes import AVOID, DIGEST, SLICE_SIZE, SLICES, VERSION
from cdn_core.protocol.tickets import ticket_in
from tests.clusters import KEY, wait_for
from tests.origins import Page, Site, caching, stored
from tests.viewers import opened

SLICE = 500_000
FLEET = [{"name": "edge", "count": 8, "storage": "4 MB", "streams": 8}]
OLD = "Mon, 01 Jan 2024 00:00:00 GMT"


@pytest.fixture(scope="module")
def site():
    with Site() as site:
        yield site


@pytest.fixture(scope="module")
def running(site):
    keys = {"cluster.fleet": FLEET, "catalog.slice_size": SLICE, "catalog.shield_storage": 0}
    with caching(
        site.url, keys, edge_processes=2, ticket_seconds=0.5, stall_seconds=0.5
    ) as cluster:
        yield cluster


@pytest.fixture
def cluster(running):
    yield running
    running.wait_until_idle()


def publish(site, name, size, **options):
    site.pages[name] = Page(random.Random(name).randbytes(size), modified=OLD, **options)
    return site.pages[name].body


def purge(cluster, name):
    return cluster.call("/api/v1/purge", {"ids": [name]}, "POST")["purged"]


def ranged(start, stop):
    return {"range": f"bytes={start}-{stop - 1}"}


def saved(cluster, name):
    with redis.Redis.from_url(cluster.redis_url, decode_responses=True) as store:
        return [each for each in store.hkeys(f"{KEY}slices") if each.startswith(f"{name}\0")]


def test_a_content_three_times_any_edge_is_fetched_once_and_then_served_by_edges(cluster, site):
    body, before = publish(site, "film", 12_000_000 + 1), cluster.stats()
    assert cluster.get("/content/film").content == body
    requests, cost = site.cost("film")
    assert cost <= 1.15 * len(body)
    again = cluster.get("/content/film")
    assert (again.content, again.headers["cache-status"]) == (body, "edgecdn; hit")
    assert again.headers["etag"] == site.pages["film"].etag
    assert cluster.get("/relay/film").content == body
    assert site.cost("film") == (requests, cost)
    cluster.wait_until_idle()
    after = cluster.stats()
    assert after["requests"] - before["requests"] == 3
    assert after["bytes"] - before["bytes"] == 3 * len(body)
    wait_for(lambda: len(saved(cluster, "film")) == 25)
    assert purge(cluster, "film") == 1
    assert (stored(cluster), saved(cluster, "film")) == (set(), [])


@pytest.mark.parametrize("route", ["content", "relay"])
def test_any_range_gets_its_own_bytes(cluster, site, route):
    body = publish(site, name := f"ranges-{route}", 3 * SLICE + 7)
    cuts = [0, 1, SLICE - 1, SLICE, SLICE + 1, 3 * SLICE, len(body)]
    for start, stop in [(a, b) for a in cuts for b in cuts if a < b]:
        answer = cluster.get(f"/{route}/{name}", headers=ranged(start, stop))
        assert (answer.status_code, answer.content) == (206, body[start:stop])
        assert answer.headers["content-range"] == f"bytes {start}-{stop - 1}/{len(body)}"


def test_several_ranges_may_each_span_slices(cluster, site):
    body = publish(site, "parts", 4 * SLICE)
    spans = [(3 * SLICE - 5, 3 * SLICE + 5), (10, 2 * SLICE + 1), (2 * SLICE + 9, 2 * SLICE + 20)]
    wanted = ",".join(f"{start}-{stop - 1}" for start, stop in spans)
    answer = cluster.get("/content/parts", headers={"range": f"bytes={wanted}"})
    head = f"content-type: {answer.headers['content-type']}\r\n\r\n".encode()
    parts = email.message_from_bytes(head + answer.content).get_payload()
    assert [each.get_payload(decode=True) for each in parts] == [body[a:b] for a, b in spans]


def test_a_crowd_on_one_cold_range_costs_one_slice(cluster, site):
    body = publish(site, "crowd", 20 * SLICE)
    cluster.http.head("/content/crowd")
    before, wanted = site.cost("crowd")[1], ranged(7 * SLICE + 10, 7 * SLICE + 100_000)
    with ThreadPoolExecutor(20) as pool:
        views = list(pool.map(lambda _: cluster.get("/content/crowd", headers=wanted), range(40)))
    assert {view.content for view in views} == {body[7 * SLICE + 10 : 7 * SLICE + 100_000]}
    assert site.cost("crowd")[1] - before == SLICE


def test_a_viewer_who_pauses_holds_no_stream_and_then_gets_the_rest(cluster, site):
    body = publish(site, "paused", 30 * SLICE)
    with opened(f"{cluster.url}/content/paused") as response:
        first = response.read(1000)
        cluster.wait_until_idle()
        assert site.cost("paused")[1] < len(body) / 2
        assert first + response.read() == body
    purge(cluster, "paused")


def test_a_player_that_comes_back_to_its_edge_is_served_any_range_there(cluster, site):
    body = publish(site, "player", 6 * SLICE)
    url = cluster.get("/content/player", headers=ranged(0, 10)).url
    for start, stop in ((4 * SLICE + 3, 6 * SLICE), (5, 3 * SLICE), (3 * SLICE, 3 * SLICE + 9)):
        answer = cluster.http.get(url, headers=ranged(start, stop))
        assert (answer.status_code, answer.content) == (206, body[start:stop])


def test_a_ticket_for_one_slice_serves_a_viewer_who_asks_for_another(cluster, site):
    body = publish(site, "swapped", 3 * SLICE)
    url = cluster.http.get("/content/swapped", headers=ranged(0, 10)).headers["location"]
    assert cluster.http.get(url, headers=ranged(SLICE + 1, 3 * SLICE)).content == body[SLICE + 1 :]


def test_a_response_is_cut_short_if_the_origin_changes_between_its_slices(cluster, site):
    old = publish(site, "changing", 30 * SLICE)
    with opened(f"{cluster.url}/content/changing") as response:
        got = response.read(1000)
        cluster.wait_until_idle()
        site.pages["changing"] = Page(old[::-1])
        while piece := response.read1(2**20):
            got += piece
    assert len(got) < len(old) and old.startswith(got)
    wait_for(lambda: cluster.get("/content/changing", headers=ranged(0, 9)).content == old[:-10:-1])
    purge(cluster, "changing")


def test_a_client_of_slices_is_told_their_digests_and_spared_a_holder(cluster, site):
    body, asks = publish(site, "told", 2 * SLICE + 5), {SLICES: "1", **ranged(SLICE, 2 * SLICE)}
    assert cluster.get("/content/told", headers=asks).content == body[SLICE : 2 * SLICE]
    wait_for(lambda: DIGEST in cluster.http.head("/content/told", headers=asks).headers)
    route = cluster.http.get("/content/told", headers=asks)
    ticket = ticket_in(route.headers["location"])
    assert route.headers[DIGEST] == hashlib.sha256(body[SLICE : 2 * SLICE]).hexdigest()
    assert (route.headers[VERSION], route.headers[SLICE_SIZE]) == (ticket.version, str(SLICE))
    other = cluster.http.get("/content/told", headers=asks | {AVOID: ticket.audience})
    assert ticket_in(other.headers["location"]).audience != ticket.audience
    assert cluster.get(other.headers["location"], headers=asks).content == body[SLICE : 2 * SLICE]


def test_the_api_speaks_of_whole_contents_and_shows_the_parts_that_are_held(cluster, site):
    size = len(publish(site, "shown?key=secret", 6 * SLICE + 9))
    for start, stop in ((0, 2 * SLICE), (6 * SLICE, size)):
        cluster.get("/content/shown?key=secret", headers=ranged(start, stop))

    def state():
        return cluster.call("/api/v1/contents/shown%3Fkey=secret")

    def stored_on(server):
        return server["slices_by_content"].get("shown?…", 0)

    def public(path):
        return cluster.http.get(path).json()

    wait_for(lambda: state()["stored_slices"] == 3)
    cluster.wait_until_idle()
    partly, servers = state(), public("/api/v1/servers")["items"]
    assert (partly["size"], partly["slice_size"], partly["slices"]) == (size, SLICE, 7)
    assert (partly["replicas"], partly["stored_bytes"], partly["losses"]) == (0, 2 * SLICE + 9, 3)
    held = [(part["start"], part["stop"], part["replicas"]) for part in partly["held"]]
    assert held == [(0, 2 * SLICE, 1), (6 * SLICE, size, 1)]
    assert sum(map(stored_on, servers)) == 3
    for server in servers:
        assert server["contents"].count("shown?…") == bool(stored_on(server))
        assert server["replicas"] == len(server["contents"])
    unlisted = public("/api/v1/servers?listed=0")["items"]
    assert [each["replicas"] for each in unlisted] == [each["replicas"] for each in servers]

    def places():
        entries = public("/api/v1/lrl?limit=1000")["items"]
        return [each["start"] for each in entries if each["id"] == "shown?…" and each["stop"]]

    wait_for(lambda: places() == [0, SLICE, 6 * SLICE])
    wait_for(lambda: "shown?…" in [each["id"] for each in public("/dashboard/data")["lrl"][1]])
    for path in ("/api/v1/contents", "/api/v1/servers", "/api/v1/lrl", "/dashboard/data"):
        assert not re.search(r"\\u0000|secret", cluster.http.get(path).text)

    cluster.get("/content/shown?key=secret")
    wait_for(lambda: (state()["replicas"], state()["stored_bytes"]) == (1, size))
    assert purge(cluster, "shown") == 1
