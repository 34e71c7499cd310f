"""An edge whose disk is full or stuck, and a viewer who is slow."""

import os
import signal
import socket
import subprocess
import time

import httpx
import pytest

from edge_server.storage.disk_cache import _key
from tests.clusters import running, wait_for

SIZE = 2_000_000
SCENARIO = {
    "cluster.fleet": [{"name": "box", "count": 1, "storage": "100 MB", "streams": 4}],
    "policy": {"placement": "empty", "eviction": "lru", "copy_source": "through"},
}


@pytest.fixture
def cluster(tmp_path):
    (media := tmp_path / "media").mkdir()
    for name, size in {"a": SIZE, "b": SIZE, "long": 15 * SIZE}.items():
        (media / name).write_bytes(os.urandom(size))
    with running(SCENARIO | {"catalog.directory": media}) as cluster:
        cluster.media = media
        yield cluster
        for child in cluster.children.values():
            child.process.send_signal(signal.SIGKILL)


@pytest.fixture
def small_disk(tmp_path):
    (folder := tmp_path / "disk").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", folder]
    if subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("needs the right to mount a file system")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


def is_hit(cluster, name):
    response = cluster.get(f"/content/{name}")
    assert response.content == (cluster.media / name).read_bytes()
    return response.headers["cache-status"] == "edgecdn; hit"


def restart(cluster, *options):
    cluster.children["edge-0"].process.kill()
    cluster.children["edge-0"].process.wait()
    wait_for(lambda: not cluster.servers())
    cluster.add_edge("edge-0", 1, *options)
    wait_for(cluster.servers)


def test_a_full_disk_stops_copies_and_not_serving(small_disk, cluster):
    restart(cluster, "--store", str(small_disk))
    wait_for(lambda: is_hit(cluster, "a"))
    with pytest.raises(OSError, match="No space"):
        (small_disk / "ballast").write_bytes(bytes(8 * 2**20))
    restart(cluster, "--store", str(small_disk))
    sent = cluster.center()["sent_bytes"]
    assert [is_hit(cluster, name) for name in "abab"] == [True, False, True, False]
    wait_for(lambda: cluster.stats()["failed_copies"] == 2)
    wait_for(lambda: cluster.center()["sent_bytes"] == sent + 2 * SIZE)
    (small_disk / "ballast").unlink()
    wait_for(lambda: is_hit(cluster, "b"))


def test_a_disk_call_that_hangs_stops_neither_the_link_nor_a_response(cluster):
    wait_for(lambda: is_hit(cluster, "long"))
    cluster.wait_until_idle()
    edge, record = cluster.servers()[0]["url"], cluster.folder / f"edge-0/0/{_key('a')}.json"
    with cluster.http.stream("GET", cluster.redirect_for("long")) as under_way:
        center = cluster.children["data-center"].process
        center.send_signal(signal.SIGSTOP)
        cluster.redirect_for("a")
        wait_for(record.with_suffix("").exists)
        os.mkfifo(record)  # Opening it to write waits for a reader, for ever.
        center.send_signal(signal.SIGCONT)
        wait_for(lambda: "a" in cluster.servers()[0]["contents"])
        assert under_way.read() == (cluster.media / "long").read_bytes()
    assert cluster.call("/readyz", url=edge)["ready"]


def test_a_viewer_who_stalls_loses_its_stream_and_a_slow_one_does_not(cluster):
    for _ in range(3):
        wait_for(lambda: is_hit(cluster, "long"))
    cluster.wait_until_idle()
    with socket.socket() as slow, socket.socket() as stalled:
        for viewer in (slow, stalled):
            url = httpx.URL(cluster.redirect_for("long"))
            viewer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
            viewer.connect((url.host, url.port))
            viewer.sendall(b"GET %b HTTP/1.1\r\n\r\n" % url.raw_path)
        for _ in range(160):
            assert slow.recv(4000)
            time.sleep(0.1)
        wait_for(lambda: cluster.stats()["abandoned"])
        assert (cluster.stats()["abandoned"], cluster.stats()["busy_streams"]) == (1, 1)
