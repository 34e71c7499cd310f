"""An edge whose disk is full or stuck, and a viewer who is slow."""

import fcntl
import os
import resource
import signal
import socket
import subprocess
import time

import httpx
import pytest

from edge_server.storage.replica_file import file_name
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
    edge, part = cluster.servers()[0]["url"], cluster.folder / f"edge-0/0/{file_name('a')}.part"
    part.touch()
    with cluster.http.stream("GET", cluster.redirect_for("long")) as under_way, part.open() as file:
        # While this lease is held, opening the file to write it waits. The holder gets a signal.
        fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        cluster.redirect_for("a")
        wait_for(lambda: fcntl.fcntl(file, fcntl.F_GETLEASE) == fcntl.F_UNLCK)
        assert under_way.read() == (cluster.media / "long").read_bytes()
        assert cluster.servers()[0]["incoming"] == ["a"]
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


def test_an_edge_with_a_hard_limit_of_256_serves_more_hot_replicas_than_that(tmp_path):
    for number in range(300):
        (tmp_path / str(number)).write_bytes(b"%d" % number * 100)
    fleet = [{"name": "edge", "count": 1, "storage": "10 MB", "streams": 8}]
    settings = {"catalog.directory": tmp_path, "cluster.fleet": fleet, "traffic.stream_rate": 10**9}
    with running(settings, edge_processes=1) as cluster:
        edge = cluster.children["edge-0"].process.pid
        resource.prlimit(edge, resource.RLIMIT_NOFILE, (256, 256))
        sent = cluster.center()["sent_bytes"]
        for number in [*range(300)] * 2:
            response = cluster.get(f"/content/{number}")
            assert response.content == b"%d" % number * 100
            assert response.headers["cache-status"] == "edgecdn; hit"
        assert cluster.center()["sent_bytes"] == sent
