"""What is done at the socket must also hold with TLS in between."""

import os
import socket
import time

import httpx
import pytest
import trustme

from cdn_core.web import trust_store
from cdn_core.web.certificate import Certificate
from cdn_core.web.response_writer import Timeouts
from edgecdn.live.processes import stop
from tests.clusters import STATIC, running, wait_for
from tests.live.test_tls import CA, issue
from tests.ports import free_port
from tests.volunteers import Volunteer, invite, listed

UPLOAD, SIZE = 10_000_000, 24_000_000


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder, media = tmp_path_factory.mktemp("keys"), tmp_path_factory.mktemp("media")
    (media / "film").write_bytes(os.urandom(SIZE))
    CA.cert_pem.write_to_path(folder / "ca.pem")
    fleet = [{"name": "box", "count": 1, "storage": "30 MB", "upload": UPLOAD}]
    scenario = STATIC | {"catalog.directory": media, "cluster.fleet": fleet}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(trust_store, "private", None)
        trust_store.trust(folder / "ca.pem")
        with running(scenario, certificate=Certificate(*issue(folder, "127.0.0.1"))) as cluster:
            yield cluster


def test_the_upload_is_kept_and_no_copy_is_made_in_memory(cluster):
    for _ in range(2):
        began, response = time.monotonic(), cluster.get("/content/film")
        assert "x-edge-server" in response.headers and len(response.content) == SIZE
        assert time.monotonic() - began > 0.95 * SIZE / UPLOAD
    assert cluster.call("/api/v1/stats", url=cluster.servers()[0]["url"])["memory_bytes"] == 0


def test_a_viewer_who_stalls_loses_the_stream(cluster):
    url, before = httpx.URL(cluster.redirect_for("film")), cluster.stats()["abandoned"]
    with (
        socket.create_connection((url.host, url.port)) as plain,
        trust_store.client_context().wrap_socket(plain, server_hostname=url.host) as secured,
    ):
        secured.sendall(b"GET %b HTTP/1.1\r\nHost: x\r\n\r\n" % url.raw_path)
        assert secured.recv(12) == b"HTTP/1.1 200"
        wait_for(lambda: cluster.stats()["abandoned"] > before, 2 * Timeouts().stall_seconds)


def test_an_edge_whose_certificate_is_refused_is_set_aside(cluster, tmp_path):
    chain, private = issue(tmp_path, "127.0.0.1", by=trustme.CA())
    key = invite(cluster, "ann", f"https://127.0.0.1:{free_port()}")
    options = "--tls-cert", chain, "--tls-key", private, "--tls-ca", trust_store.private
    edge = Volunteer(cluster, "ann", key, 0, *options)
    try:
        wait_for(lambda: "certificate is refused" in listed(cluster, "ann")["why"], 30)
        wait_for(lambda: "certificate is refused" in edge.child.log.read_text())
    finally:
        stop([edge.child])
