"""A directory of real files, through the whole cluster."""

import hashlib
import http.client
import random
import unicodedata
from urllib.parse import quote

import pytest

from cdn_core.protocol.cluster_token import bearer
from tests.clusters import TOKEN, running, wait_for

FILM = random.Random(1).randbytes(600_000)
ODD_NAMES = ["a b/100%.txt", "été/crème.vtt", "what?#&=.bin", "%41.txt", "<b>.html", "line\nbreak"]
ETAG = f'"{hashlib.sha256(FILM).hexdigest()}"'


@pytest.fixture(scope="module")
def media(tmp_path_factory):
    media = tmp_path_factory.mktemp("site") / "media"
    files = {name: name.encode() for name in ODD_NAMES}
    files |= {
        "films/one.mp4": FILM,
        "empty.ts": b"",
        "news.ts": b"old" * 200_000,
        ".env": b"secret",
    }
    for name, data in (files | {"../outside.txt": b"secret"}).items():
        (media / name).parent.mkdir(parents=True, exist_ok=True)
        (media / name).write_bytes(data)
    (media / "link.txt").symlink_to(media.parent / "outside.txt")
    (media / "up").symlink_to(media.parent)
    return media


@pytest.fixture(scope="module")
def cluster(media):
    scenario = {"catalog.directory": media, "cluster.servers": 4, "cluster.slots": 9}
    scenario |= {"traffic.service": "size", "cluster.upload_rate": "24 Mbit/s"}
    with running(scenario, edge_processes=1) as cluster:
        yield cluster


@pytest.mark.parametrize("route", ["content", "relay"])
def test_any_name_is_served(cluster, route):
    for name in ODD_NAMES:
        for spelling in (name, unicodedata.normalize("NFD", name)):
            assert cluster.get(f"/{route}/{quote(spelling)}").content == name.encode()
    assert cluster.get(f"/{route}/empty.ts").content == b""


def test_a_service_lasts_as_long_as_its_size_takes_at_the_upload_rate(cluster):
    def service_seconds():
        cluster.wait_until_idle()
        return float(cluster.get("/metrics").text.split("service_seconds_sum ")[1].split()[0])

    before = service_seconds()
    assert cluster.get("/content/films/one.mp4").content == FILM
    assert service_seconds() - before == pytest.approx(0.2)


def test_head_gives_the_headers_and_holds_no_server(cluster):
    before = cluster.stats()["requests"]
    headers = cluster.http.head("/content/films/one.mp4").headers
    found = [headers[name] for name in ("content-length", "content-type", "etag", "accept-ranges")]
    assert found == ["600000", "video/mp4", ETAG, "bytes"]
    assert cluster.stats()["requests"] == before


@pytest.mark.parametrize("route", ["content", "relay"])
@pytest.mark.parametrize(
    ("headers", "status", "body"),
    [
        ({"Range": "bytes=262000-263000"}, 206, FILM[262_000:263_001]),
        ({"Range": "bytes=599990-"}, 206, FILM[-10:]),
        ({"Range": "bytes=-7"}, 206, FILM[-7:]),
        ({"Range": "bytes=600000-"}, 416, b""),
        ({"Range": "bytes=0-0", "If-Range": ETAG}, 206, FILM[:1]),
        ({"Range": "bytes=0-0", "If-Range": '"older"'}, 200, FILM),
        ({"If-None-Match": f'"other", W/{ETAG}'}, 304, b""),
        ({"If-Match": '"older"'}, 412, b""),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else str(value)[:40],
)
def test_ranges_and_conditions(cluster, route, headers, status, body):
    response = cluster.get(f"/{route}/films/one.mp4", headers=headers)
    assert (response.status_code, response.content) == (status, body)


def test_a_browser_player_may_read_every_hop(cluster):
    response = cluster.get("/content/empty.ts", headers={"Origin": "http://player.test"})
    for hop in (*response.history, response):
        assert hop.headers["access-control-allow-origin"] == "*"
        assert cluster.http.options(hop.url).headers["access-control-allow-headers"] == "*"


@pytest.mark.parametrize(
    "path", ["../outside.txt", "%2e%2e%2foutside.txt", "link.txt", "up/outside.txt", ".env"]
)
def test_nothing_outside_the_catalog_is_read(cluster, path):
    connection = http.client.HTTPConnection("127.0.0.1", cluster.port)
    connection.request("GET", f"/relay/{path}")
    assert connection.getresponse().status == 404
    connection.close()


def test_a_changed_file_is_never_stale_after_a_reload(cluster, media):
    assert cluster.get("/content/news.ts").content.startswith(b"old")
    earlier_ticket = cluster.redirect_for("news.ts")
    (media / "news.ts").write_bytes(new := b"new" * 200_000)
    (media / "added.ts").write_bytes(b"added")
    assert cluster.http.post("/api/v1/catalog/reload", headers=bearer(TOKEN)).is_success
    assert cluster.get("/content/news.ts").content == new
    assert cluster.get("/content/added.ts").content == b"added"

    def from_an_edge():
        response = cluster.get("/content/news.ts")
        assert response.content == new
        return "x-edge-server" in response.headers

    wait_for(from_an_edge)
    assert cluster.get(earlier_ticket).content == new
