"""Viewers who queue their redirects, pause, or come during a fill. The limits are shortened.

Contents are whole here. `tests/system/test_sliced_origin.py` has the same viewers with slices.
"""

import http.client
import random
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from cdn_core.protocol.cluster_token import bearer
from tests.clusters import TOKEN, metrics, wait_for
from tests.origins import Page, Site, caching, stored, warm
from tests.viewers import opened, read_slowly

FILM, REMAKE = (random.Random(seed).randbytes(24_000_000) for seed in (1, 2))
CLIP = FILM[:1_200_000]
TICKET_SECONDS, STALL_SECONDS, IDLE_SECONDS = 0.4, 0.5, 5
KEYS = {
    "catalog.slice_size": 0,
    "cluster.fleet": [{"name": "edge", "count": 2, "storage": "60 MB", "streams": 9}],
    "policy": {"placement": "empty", "eviction": "lru", "copy_source": "through"},
}


@pytest.fixture(scope="module")
def site():
    with Site() as site:
        site.pages |= {"film": Page(FILM), "clip": Page(CLIP)}
        site.pages["private"] = Page(FILM, {"Cache-Control": "private"})
        yield site


@pytest.fixture(scope="module")
def shared(site):
    limits = {"stall_seconds": STALL_SECONDS, "idle_seconds": IDLE_SECONDS}
    with caching(
        site.url, KEYS, ticket_seconds=TICKET_SECONDS, edge_processes=2, **limits
    ) as cluster:
        yield cluster


@pytest.fixture
def cluster(shared):
    warm(shared, "film"), warm(shared, "clip")
    shared.wait_until_idle()
    return shared


def other_edge(cluster, name):
    return next(each["url"] for each in cluster.servers() if name not in each["contents"])


def test_a_viewer_whose_ticket_has_run_out_is_served_where_it_is(cluster, site):
    asked, before, url = len(site.asked), cluster.stats(), cluster.redirect_for("clip")
    cluster.wait_until_idle()
    with opened(url) as response:
        assert (response.read(), response.visited) == (CLIP, [url])
        assert response.headers["cache-status"] == "edgecdn; hit"
    grown = [
        cluster.stats()[key] - before[key] for key in ("requests", "unclaimed_tickets", "bytes")
    ]
    assert (grown, len(site.asked)) == ([1, 1, len(CLIP)], asked)


def test_a_relative_link_is_redirected_onwards_once_however_slow_the_viewer(cluster):
    with opened(f"{other_edge(cluster, 'clip')}/content/clip", 2 * TICKET_SECONDS) as response:
        assert (response.read(), len(response.visited)) == (CLIP, 2)
        assert not response.visited[1].startswith(cluster.url)


def test_a_viewer_who_was_redirected_once_is_proxied_when_its_edge_is_full(cluster):
    url = cluster.http.get(f"{other_edge(cluster, 'clip')}/content/clip").headers["location"]
    cluster.wait_until_idle()
    page, edge = Page(CLIP), url.partition("/content/")[0]
    proxied = cluster.call("/api/v1/stats", url=edge)["proxied"]

    def is_proxied():
        for _ in range(9):  # These reserve every stream of the one holder.
            cluster.http.get("/content/clip", headers={"x-edgecdn-asked-by": name})
        response = cluster.http.get(url)
        assert (response.status_code, response.content) == (200, page.body)
        return cluster.call("/api/v1/stats", url=edge)["proxied"] > proxied

    name = next(each["name"] for each in cluster.servers() if each["url"] == edge)
    wait_for(is_proxied)


@pytest.mark.parametrize(
    ("status", "headers", "is_proxied"),
    [
        (200, {"Cache-Control": "no-store"}, True),
        (404, {}, True),
        (401, {}, False),
        (200, {"Cache-Control": "private"}, False),
        (200, {"Set-Cookie": "a=b"}, False),
    ],
)
def test_an_edge_proxies_an_uncacheable_answer_unless_it_is_personal(
    cluster, site, status, headers, is_proxied
):
    site.pages[name := f"note{len(site.pages)}"] = Page(b"a note", headers, status)
    with opened(f"{cluster.servers()[0]['url']}/content/{name}") as response:
        assert (response.status, response.read()) == (status, b"a note")
        assert response.visited[1:] == ([] if is_proxied else [f"{cluster.url}/content/{name}"])


def test_only_a_member_with_a_genuine_ticket_is_rerouted_and_a_repeat_counts_once(cluster):
    def reroute(url, **options):
        return cluster.http.post("/internal/reroute", json={"url": url, "failed": ["0"]}, **options)

    url, member = cluster.redirect_for("clip"), {"headers": bearer(TOKEN)}
    assert reroute(url).status_code == 401
    assert reroute(url.replace("/clip", "/film"), **member).status_code == 403
    assert len({reroute(url, **member).raise_for_status().text for _ in range(3)}) == 1


@pytest.mark.parametrize("route", ["content", "relay"])
def test_a_viewer_who_pauses_frees_the_stream_and_keeps_the_connection(cluster, site, route):
    before, asked = cluster.stats(), len(site.asked)
    with opened(f"{cluster.url}/{route}/film") as response:
        body = response.read(1000)
        wait_for(lambda: cluster.stats()["abandoned"] > before["abandoned"])
        assert cluster.stats()["busy_streams"] == 0
        assert body + response.read() == FILM
    cluster.wait_until_idle()
    after = cluster.stats()
    assert (after["bytes"] - before["bytes"], after["losses"]) == (len(FILM), before["losses"])
    assert len(site.asked) == asked


def test_a_viewer_who_pauses_for_too_long_loses_the_connection(cluster):
    url = cluster.redirect_for("film")
    port = int(url.split("/")[2].rpartition(":")[2])
    before = metrics(port)["edgecdn_edge_sent_bytes_total"]
    with opened(url) as response:
        wait_for(lambda: metrics(port)["edgecdn_edge_sent_bytes_total"] > before)
        with pytest.raises((http.client.IncompleteRead, ConnectionError)):
            response.read()


@pytest.mark.parametrize("route", ["content", "relay"])
def test_slow_readers_get_stored_and_private_contents(cluster, route):
    def read(name):
        with opened(f"{cluster.url}/{route}/{name}") as response:
            return read_slowly(response, 50_000, 4 * STALL_SECONDS)

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(read, ("film", "private"))) == [FILM, FILM]


@pytest.mark.parametrize("later", [FILM, REMAKE], ids=["unchanged", "remade"])
def test_after_a_purge_a_paused_viewer_goes_on_only_in_its_own_version(cluster, site, later):
    site.pages[name := f"purged{len(site.pages)}"] = Page(FILM)
    warm(cluster, name)
    wait_for(lambda: name in stored(cluster))
    cluster.wait_until_idle()
    with opened(f"{cluster.url}/content/{name}") as response:
        cluster.wait_until_idle()
        site.pages[name] = site.pages[name] if later is FILM else Page(later)
        cluster.call("/api/v1/purge", {"ids": [name]}, "POST")
        try:
            body = response.read()
        except http.client.IncompleteRead as error:
            body = error.partial
    assert FILM.startswith(body)
    assert (body == FILM) == (later is FILM)


def test_nine_viewers_who_come_during_one_fill_are_one_loss(cluster, site):
    page = site.pages["premiere"] = Page(CLIP, body_gate=threading.Event())
    before, sent = cluster.stats(), cluster.center()["sent_bytes"]
    with ThreadPoolExecutor(9) as pool:
        views = [pool.submit(cluster.get, "/content/premiere") for _ in range(9)]
        wait_for(lambda: cluster.stats()["requests"] >= before["requests"] + 9)
        assert "premiere" not in stored(cluster)
        page.body_gate.set()
    assert [view.result().content for view in views] == [CLIP] * 9
    assert cluster.stats()["losses"] - before["losses"] == 1
    assert (len(site.gets("premiere")), cluster.center()["sent_bytes"] - sent) == (1, len(CLIP))


def test_the_viewers_of_a_fill_that_breaks_off_get_the_rest_elsewhere(cluster, site):
    page = site.pages["broken"] = Page(CLIP, cut_at=800_000, body_gate=threading.Event())
    url, before = f"{cluster.url}/content/broken", cluster.stats()["requests"]
    with opened(url) as first, opened(url) as follower:
        site.pages["broken"] = Page(CLIP, modified=page.modified)
        page.body_gate.set()
        assert (first.read(), follower.read()) == (CLIP, CLIP)
    assert cluster.stats()["requests"] == before + 2


def test_viewers_of_one_cold_range_share_a_download_at_the_gateway(cluster, site):
    """The content fits on no edge."""
    page = site.pages["huge"] = Page(FILM * 3, body_gate=threading.Event())
    before, part = cluster.stats()["requests"], {"Range": "bytes=50000000-51999999"}
    with ThreadPoolExecutor(6) as pool:
        views = [pool.submit(cluster.get, "/content/huge", headers=part) for _ in range(6)]
        wait_for(lambda: cluster.center()["open_streams"] == 6)
        page.body_gate.set()
    assert all(view.result().content == page.body[50_000_000:52_000_000] for view in views)
    assert cluster.stats()["requests"] == before + 6
    assert [each["Range"] for each in site.gets("huge")] == [part["Range"]]


def test_an_http_1_0_client_gets_a_body_of_no_stated_length_without_chunks(cluster, site):

    site.pages["stream"] = Page(CLIP, {"Cache-Control": "no-store"}, is_chunked=True)
    with socket.create_connection(("127.0.0.1", cluster.port), timeout=10) as client:
        client.sendall(b"GET /content/stream HTTP/1.0\r\n\r\n")
        answer = b"".join(iter(lambda: client.recv(2**20), b""))
    assert answer.partition(b"\r\n\r\n")[2] == CLIP
