"""Parts of a cluster fail while edges lead responses that span several slices."""

import contextlib
import random
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis

from tests.clusters import KEY, wait_for
from tests.origins import Page, Site
from tests.system.pairs import paired
from tests.viewers import opened

SLICE, SLICES = 2_000_000, 5
FILM = random.Random(1).randbytes(SLICES * SLICE - 7)
OLD = "Mon, 01 Jan 2024 00:00:00 GMT"
FLEET = [{"name": "edge", "count": 3, "storage": "8 MB", "upload": "40 Mbit/s"}]
"""No edge has room for all of the film, and a slice takes long enough for a fault to fall in it."""


@pytest.fixture(scope="module")
def running():
    with Site() as site:
        site.pages["film"] = Page(FILM, modified=OLD)
        keys = {"catalog.origin": site.url, "catalog.slice_size": SLICE, "cluster.fleet": FLEET}
        with paired(keys | {"catalog.shield_storage": 0}, edge_processes=3) as pair:
            pair.site = site
            yield pair


@pytest.fixture
def pair(running):
    """The edges store every slice of the film. Afterwards, no stream may be left busy."""
    wait_for(lambda: saved_slices(running) == SLICES or not running.get("/content/film").content)
    wait_until_idle(running)
    yield running
    running.roles()
    wait_until_idle(running)


def saved_slices(pair):
    with redis.Redis.from_url(pair.redis_url) as store:
        return store.hlen(f"{KEY}slices")


def edges(pair):
    """The URL of each edge that has joined, by the name of its process."""
    return {server["name"].partition("/")[0]: server["url"] for server in pair.servers()}


def stats_at(pair, url):
    return pair.call("/api/v1/stats", url=url)


def wait_until_idle(pair):
    pair.wait_until_idle()
    wait_for(lambda: not any(stats_at(pair, url)["busy_streams"] for url in edges(pair).values()))


@contextlib.contextmanager
def viewing(pair, start=0):
    """Begin a view, and yield its lead's name. The viewer tries once, and must get every byte."""
    with (
        opened(f"{pair.url}/content/film", headers={"range": f"bytes={start}-"}) as response,
        ThreadPoolExecutor(1) as pool,
    ):
        body = pool.submit(response.read)
        yield response.headers["x-edge-server"].partition("/")[0], body
        assert body.result() == FILM[start:]


def assert_served_by_edges_alone(pair):
    before = pair.site.cost("film"), pair.center()["sent_bytes"]
    with viewing(pair):
        pass
    assert (pair.site.cost("film"), pair.center()["sent_bytes"]) == before


@pytest.mark.parametrize("how", ["killed", "frozen"])
def test_a_viewer_does_not_notice_a_peer_that_fails_within_a_slice(pair, how):
    urls = edges(pair)
    with viewing(pair) as (lead, body):
        del urls[lead]
        peer = wait_for(lambda: [n for n in urls if stats_at(pair, urls[n])["busy_streams"]])[0]
        with pair.without(peer, how):
            assert not body.done()
            body.result()


def test_led_responses_outlast_their_leader_and_the_next_one_has_their_slices(pair):
    leader, standby = pair.roles()
    with (
        viewing(pair) as (_, whole),
        viewing(pair, start=SLICE + 5) as (_, part),
        pair.without(leader, "killed"),
    ):
        assert not (whole.done() or part.done())
        wait_for(lambda: pair.leads(standby))
    assert pair.roles() == (standby, leader)
    wait_until_idle(pair)
    assert_served_by_edges_alone(pair)


def test_stored_slices_are_served_without_the_data_center_which_then_fetches_others(pair):
    other = pair.site.pages["other"] = Page(FILM[::-1][: SLICE + 1000], modified=OLD)
    assert pair.http.head("/content/other").is_success
    with viewing(pair) as (_, body), pair.without("data-center", "killed"):
        assert not body.done()
        body.result()
    wait_for(lambda: pair.get("/content/other").content == other.body)
    pair.call("/api/v1/purge", {"ids": ["other"]}, "POST")


def test_an_edge_that_is_killed_comes_back_with_its_slices(pair):
    replicas = {name: stats_at(pair, url)["replicas"] for name, url in edges(pair).items()}
    with pair.without(name := max(replicas, key=replicas.get), "killed"):
        wait_for(lambda: name not in edges(pair))
    pair.roles()
    assert stats_at(pair, edges(pair)[name])["replicas"] == replicas[name]
    assert_served_by_edges_alone(pair)
