"""Viewers that come from another machine, or through a proxy."""

import contextlib
import gzip
import hashlib
import http.server
import threading
from urllib.parse import urlsplit

import httpx
import pytest

from tests.clusters import STATIC, loadgen, running, wait_for
from tests.ports import free_port

# Content 0 is on every server, and content 1 is on none.
SCENARIO = STATIC | {"cluster.servers": 1, "cluster.slots": 1, "policy.placement": "given"}
SCENARIO["traffic.service_seconds"] = 0.02
SCENARIO["traffic.classes"] = [
    {"contents": 1, "weight": 9, "replicas": 1},
    {"contents": 1, "weight": 1, "replicas": 0},
]


@pytest.fixture(scope="module")
def open_cluster():
    with running(SCENARIO, host="0.0.0.0") as cluster:
        yield cluster


@pytest.mark.parametrize("target", ["0", "1", "0?by-the-usual-path"])
def test_every_hop_is_at_the_address_that_the_viewer_came_to(open_cluster, target):
    open_cluster.wait_until_idle()
    response = open_cluster.get(f"http://127.0.0.2:{open_cluster.port}/content/{target}")
    assert (response.status_code, response.url.host) == (200, "127.0.0.2")
    assert ("hit" in response.headers["cache-status"]) == target.startswith("0")
    other = 1 - int(target[0])  # A relative link, to a content that another holder has.
    onward = open_cluster.http.get(response.url.join(str(other))).headers["location"]
    assert urlsplit(onward).hostname == "127.0.0.2"


@pytest.mark.parametrize(
    ("named", "host"),
    [("cdn.example:80", "cdn.example"), ("[::1]:80", "::1"), ("not/a host", "127.0.0.1")],
)
def test_a_viewer_behind_address_translation_gets_the_name_it_used(open_cluster, named, host):
    def get(path):
        return open_cluster.http.get(path, headers={"Host": named})

    urls = [
        get("/content/1").headers["location"],
        get("/api/v1/stats").json()["data_center_url"],
        get("/api/v1/servers").json()["items"][0]["url"],
    ]
    assert [urlsplit(url).hostname for url in urls] == [host] * 3


def test_relaying_and_loadgen_work_on_every_address(open_cluster):
    assert open_cluster.get("/relay/1").status_code == 200
    assert loadgen(f"127.0.0.2:{open_cluster.port}", 1)["errors"] == 0


@contextlib.contextmanager
def compressing_proxy(port):
    class Proxy(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            answer = httpx.get(f"http://127.0.0.1:{port}{self.path}", trust_env=False)
            body = answer.content
            self.send_response(answer.status_code)
            if "gzip" in self.headers.get("Accept-Encoding", "gzip"):
                body = gzip.compress(body)
                self.send_header("Content-Encoding", "gzip")
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Connection", "close, X-Hop")
            self.send_header("X-Hop", "for the next hop only")
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def test_an_encoded_body_is_relayed_as_it_is_and_only_to_those_who_accept_it():
    port = free_port()
    with compressing_proxy(port) as proxy, running(SCENARIO) as cluster:
        cluster.children["edge-0"].process.terminate()
        cluster.children["edge-0"].process.wait()
        cluster.add_edge("edge-0", 1, "--advertise", proxy, port=port)
        wait_for(lambda: cluster.placement() == {"edge-0/0": ["0"]})
        digest = cluster.call("/api/v1/contents/0")["digest"]
        del cluster.http.headers["accept-encoding"]
        for headers, encoding in [({"Accept-Encoding": "gzip"}, "gzip"), ({}, None)]:
            cluster.wait_until_idle()
            response = cluster.get("/relay/0", headers=headers)
            assert hashlib.sha256(response.content).hexdigest() == digest
            assert response.headers.get("content-encoding") == encoding
            assert "x-hop" not in response.headers
        assert loadgen(cluster.url, 1)["corrupt"] == 0
