"""Large heads and HTTP/1.0, on every route of a cluster that has a follower."""

import http.client
import random
import socket
from urllib.parse import urlsplit

import pytest

from tests.clusters import ask, wait_for
from tests.origins import Page, Site, caching, warm
from tests.ports import free_port
from tests.web.small_service import connect

BODY = random.Random(1).randbytes(100_000)
NOISE = random.Random(2).randbytes(50_000).hex()
PRIVATE = {"Cache-Control": "no-store"}
ENTRANCES = ["content", "relay", "follower", "follower's relay", "edge", "data center"]


@pytest.fixture(scope="module")
def cluster():
    with Site() as site, caching(site.url) as cluster:
        cluster.site, site.pages["a"] = site, Page(BODY)
        cluster.add_coordinator("coordinator-b", port := free_port())
        warm(cluster, "a")
        wait_for(lambda: ask(port, "/api/v1/stats").is_success)
        cluster.services = cluster.url, cluster.data_center_url, cluster.servers()[0]["url"]
        follower = cluster.url_of(port)
        bases = [f"{cluster.url}/content/", f"{cluster.url}/relay/", f"{follower}/content/"]
        bases += [f"{follower}/relay/", *(f"{host}/content/" for host in cluster.services[:0:-1])]
        cluster.entrances = dict(zip(ENTRANCES, bases, strict=True))
        yield cluster


@pytest.fixture(autouse=True)
def large_heads_in_the_tests_own_client_and_origin(monkeypatch):
    monkeypatch.setattr(http.client, "_MAXHEADERS", 10_000)
    monkeypatch.setattr(http.client, "_MAXLINE", 2**20)


def fetch(url, fields=None, version="1.1"):
    """Follow redirects. Return the status, the fields, and the bytes after the head as they are."""
    parts = urlsplit(url)
    lines = [f"GET {url.partition(parts.netloc)[2]} HTTP/{version}", f"Host: {parts.netloc}"]
    lines += [f"{name}: {value}" for name, value in (fields or {}).items()]
    with connect(parts.port) as client, client.makefile("rb") as answer:
        client.sendall("\r\n".join([*lines, "Connection: close", "", ""]).encode())
        status, headers = int(answer.readline().split()[1]), http.client.parse_headers(answer)
        body = answer.read()
    if status == 307:
        location = headers["location"]
        return fetch(f"http://{parts.netloc}" * (location[0] == "/") + location, fields, version)
    return status, headers, body


LARGE = {
    "one field": {"X-Large": NOISE[:65_000]},
    "many fields": {f"X-Field-{number:04}": NOISE[:16] for number in range(2000)},
}


@pytest.mark.parametrize("entrance", ENTRANCES)
@pytest.mark.parametrize("shape", LARGE)
def test_heads_of_64_kib_pass_in_both_directions(cluster, entrance, shape):
    name, fields = f"large-{len(cluster.site.pages)}", LARGE[shape]
    cluster.site.pages[name] = Page(BODY, PRIVATE | fields)
    status, headers, body = fetch(cluster.entrances[entrance] + name, fields)
    assert (status, body) == (200, BODY)
    (asked,) = cluster.site.gets(name)
    for arrived in (headers, asked):
        assert {(n.lower(), v) for n, v in arrived.items()} >= {
            (n.lower(), v) for n, v in fields.items()
        }
    assert fetch(cluster.entrances[entrance] + "a", fields)[::2] == (200, BODY)
    assert len(cluster.site.gets("a")) == 1


@pytest.mark.parametrize("size", [66_000, 3_000_000])
@pytest.mark.parametrize("path", ["/content/a", "/healthz"])
def test_a_larger_request_gets_a_431(cluster, size, path):
    for host in cluster.services:
        with connect(urlsplit(host).port) as client:
            client.sendall(f"GET {path} HTTP/1.1\r\nCookie: {'x' * size}\r\n\r\n".encode())
            with http.client.HTTPResponse(client) as answer:
                answer.begin()
                assert answer.status == 431
                assert answer.read() == b"the request head is over 65536 bytes\n"


@pytest.mark.parametrize("count", [1, 1000])
def test_a_far_larger_response_gets_a_502(cluster, count):
    fields = {f"X-{number}": NOISE[: 100_000 // count] for number in range(count)}
    cluster.site.pages[name := f"huge-{count}"] = Page(BODY, fields)
    assert fetch(cluster.entrances["content"] + name)[0] == 502
    assert len(cluster.site.gets(name)) == 1


@pytest.mark.parametrize("entrance", ENTRANCES)
@pytest.mark.parametrize("is_storable", [True, False])
def test_http_1_0_gets_a_body_of_no_stated_length_without_chunks(cluster, entrance, is_storable):
    name = f"chunked-{len(cluster.site.pages)}"
    page = cluster.site.pages[name] = Page(BODY, is_chunked=True)
    page.headers |= {} if is_storable else PRIVATE
    status, headers, body = fetch(cluster.entrances[entrance] + name, version="1.0")
    assert (status, headers["transfer-encoding"], body) == (200, None, BODY)
    assert len(cluster.site.gets(name)) == 1


def test_every_other_route_states_its_length_to_http_1_0(cluster):
    described = cluster.call("/openapi.json")["paths"]
    paths = [path.replace("{id}", "a") for path, methods in described.items() if "get" in methods]
    paths += ["/", "/docs", "/openapi.json", "/dashboard/data", "/dashboard/main.js", "/nothing"]
    for url in (
        host + path for host in (*cluster.services, follower_of(cluster)) for path in paths
    ):
        _, headers, body = fetch(url, version="1.0")
        assert (url, headers["content-length"]) == (url, str(len(body)))


def follower_of(cluster):
    return cluster.entrances["follower"].removesuffix("/content/")


def test_http_1_0_keeps_its_connection_if_it_asks_to(cluster):
    with connect(cluster.port) as client:
        for wish, told in [("Connection: keep-alive\r\n", "keep-alive")] * 2 + [("", "close")]:
            client.sendall(f"GET /relay/a HTTP/1.0\r\n{wish}\r\n".encode())
            with http.client.HTTPResponse(client) as answer:
                answer.begin()
                assert (answer.headers["connection"], answer.read()) == (told, BODY)
        assert client.recv(1, socket.MSG_WAITALL) == b""
