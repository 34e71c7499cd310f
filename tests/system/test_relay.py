"""A relayed response outlives the edge that began it."""

import contextlib
import random

import httpx
import pytest

from tests.clusters import STATIC, metrics, running, wait_for
from tests.origins import Page, Site, caching, warm
from tests.system.pairs import stopped

SIZE = 3_000_000
FILM, REMAKE = (random.Random(seed).randbytes(SIZE) for seed in (1, 2))
SLOW = [{"name": "edge", "count": 2, "storage": "20 MB", "upload": "16 Mbit/s"}]
"""An edge takes 1.5 s over the film."""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    media = tmp_path_factory.mktemp("media")
    (media / "a film").write_bytes(FILM)
    with running(STATIC | {"catalog.directory": media, "cluster.fleet": SLOW}) as cluster:
        cluster.media = media
        yield cluster


def wait_for_both_edges(cluster):
    wait_for(lambda: cluster.stats()["servers"] == 2 and not cluster.stats()["filling"])
    cluster.wait_until_idle()


def relay(cluster, name, how, headers=None, meanwhile=lambda: None, *, both=False):
    """The response, the bytes that came, and whether it ended well. Its edge fails early on."""
    pieces = []
    with (
        contextlib.ExitStack() as outages,
        cluster.http.stream("GET", f"/relay/{name}", headers=headers) as response,
        contextlib.suppress(httpx.RemoteProtocolError),
    ):
        for piece in response.iter_raw():
            if not pieces:
                meanwhile()
                first = response.headers["x-edge-server"].partition("/")[0]
                for edge in ("edge-0", "edge-1") if both else (first,):
                    outages.enter_context(stopped(cluster.children[edge], how))
            pieces.append(piece)
        return response, b"".join(pieces), True
    return response, b"".join(pieces), False


@pytest.mark.parametrize("how", ["killed", "frozen"])
@pytest.mark.parametrize(("start", "stop", "both"), [(0, SIZE, False), (70_001, 2_900_000, True)])
def test_the_rest_comes_from_another_holder_and_is_counted_once(cluster, how, start, stop, both):
    wait_for_both_edges(cluster)
    before, sent = cluster.stats(), cluster.center()["origin_bytes"]
    headers = {"Range": f"bytes={start}-{stop - 1}"} if start else {}
    response, body, is_whole = relay(cluster, "a film", how, headers, both=both)
    assert (response.status_code, is_whole) == (206 if start else 200, True)
    assert body == FILM[start:stop]
    wait_for_both_edges(cluster)
    after, rest = cluster.stats(), cluster.center()["origin_bytes"] - sent
    grown = {key: after[key] - before[key] for key in ("requests", "losses", "bytes")}
    assert grown == {"requests": 1, "losses": both, "bytes": stop - start}
    assert after["origin_bytes"] - before["origin_bytes"] == rest
    assert 0 < rest < stop - start if both else rest == 0
    assert metrics(cluster.port)["edgecdn_requests_total"] == after["requests"]


def test_a_file_that_has_changed_is_cut_short_rather_than_mixed(cluster):
    def change():
        (cluster.media / "a film").write_bytes(REMAKE)

    wait_for_both_edges(cluster)
    _, body, is_whole = relay(cluster, "a film", "killed", meanwhile=change, both=True)
    assert not is_whole
    assert FILM.startswith(body)


def test_an_origins_content_goes_on_only_in_its_own_edition():
    keys = {"cluster.fleet": SLOW, "catalog.shield_storage": 0}  # Or the gateway would have it.
    with Site() as site, caching(site.url, keys, edge_processes=2) as cluster:
        for name, later in (("a film?v=1", FILM), ("changing", REMAKE)):
            site.pages[name] = Page(FILM)
            wait_for_both_edges(cluster)
            warm(cluster, name)
            wait_for(lambda: not cluster.center()["contents"])  # The gateway's download has gone.
            site.pages[name] = site.pages[name] if later is FILM else Page(later)
            _, body, is_whole = relay(cluster, name, "killed", {"Range": "bytes=5-"}, both=True)
            assert is_whole == (body == FILM[5:]) == (later is FILM)
            assert FILM[5:].startswith(body)
