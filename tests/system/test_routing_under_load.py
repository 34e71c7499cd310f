"""Where a cluster in front of an origin sends viewers, under floods and on unequal edges."""

import http.client
import threading
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import pytest

from tests.clusters import wait_for
from tests.origins import Page, Site, caching, stored

SIZE = 100_000


@pytest.fixture
def site():
    with Site() as site:
        site.pages |= {f"page{i}": Page(bytes([i]) * SIZE) for i in range(60)}
        yield site


def fleet(count, storage, streams):
    edges = {"name": "edge", "count": count, "storage": storage, "streams": streams}
    return {"cluster.fleet": [edges]}


def view(cluster, site, name):
    response = cluster.get(f"/content/{name}")
    assert response.content == site.pages[name].body
    return response


def store(cluster, site, names):
    for name in names * 3:
        view(cluster, site, name)
    wait_for(lambda: stored(cluster) == set(names))
    cluster.wait_until_idle()


def ask_without_following(cluster, names, until):
    connection = http.client.HTTPConnection(urlsplit(cluster.url).netloc)
    while not until():
        for name in names:
            connection.request("GET", f"/content/{name}")
            connection.getresponse().read()
    connection.close()


def test_unfollowed_redirects_evict_nothing_and_viewers_still_reach_the_edges(site):
    names, has_ended = [f"page{i}" for i in range(40)], threading.Event()
    with caching(site.url, fleet(4, 10 * SIZE, 64), ticket_seconds=2) as cluster:
        store(cluster, site, names)
        placement, asked, before = cluster.placement(), len(site.asked), cluster.stats()
        with ThreadPoolExecutor(1) as pool:
            flood = pool.submit(ask_without_following, cluster, names, has_ended.is_set)
            try:
                wait_for(lambda: cluster.stats()["unclaimed_tickets"] > 256)
                answers = [view(cluster, site, name).headers["cache-status"] for name in names]
            finally:
                has_ended.set()
            flood.result()
        assert answers == ["edgecdn; hit"] * len(names)
        cluster.wait_until_idle()
        assert cluster.placement() == placement
        assert len(site.asked) == asked
        assert cluster.stats()["origin_bytes"] == before["origin_bytes"]

        def is_stored_again():
            return view(cluster, site, "page50").headers["cache-status"] == "edgecdn; hit"

        wait_for(is_stored_again, 10)


def test_a_real_crowd_still_gets_a_second_replica(site):
    page = site.pages["film"] = Page(bytes(30_000_000))
    with caching(site.url, fleet(2, "40 MB", 64), ticket_seconds=2) as cluster:
        store(cluster, site, ["film"])
        viewers = []

        def has_spread():
            """One more viewer comes, and holds a stream by reading nothing."""
            url = urlsplit(cluster.redirect_for("film"))
            viewers.append(connection := http.client.HTTPConnection(url.netloc))
            connection.request("GET", f"{url.path}?{url.query}")
            return all(each["contents"] or each["incoming"] for each in cluster.servers())

        try:
            wait_for(has_spread, 9)
            assert viewers[0].getresponse().read() == page.body
        finally:
            for connection in viewers:
                connection.close()
        cluster.wait_until_idle()
        assert len(site.gets("film")) <= 2


def test_viewers_get_the_faster_edge(site):
    homes = {"name": "home", "count": 8, "storage": "50 MB", "upload": "20 Mbit/s"}
    fast = {"name": "fast", "count": 1, "storage": "50 MB", "upload": "1 Gbit/s"}
    names = [f"page{i}" for i in range(10)]
    with caching(site.url, {"cluster.fleet": [homes, fast]}) as cluster:
        for name in names * 4:
            view(cluster, site, name)
        cluster.wait_until_idle()
        holders = {each["server_class"] for each in cluster.servers() if each["contents"]}
        assert holders == {"fast"}
        assert [len(site.gets(name)) for name in names] == [1] * len(names)
        assert cluster.stats()["origin_bytes"] == len(names) * SIZE
