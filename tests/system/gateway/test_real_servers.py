"""A cluster that cuts the files of real web servers, of which Python's ignores Range."""

import contextlib
import os
import random
import socket
import subprocess
import time

import httpx
import pytest

from tests.clusters import command, wait_for
from tests.origins import caching
from tests.ports import free_port
from tests.system.nginx import nginx

SLICE = 500_000
OLD, NEW = (random.Random(seed).randbytes(20 * SLICE + 17) for seed in (1, 2))


@contextlib.contextmanager
def pythons_server(folder):
    port = free_port()
    server = command("http.server", "--bind", "127.0.0.1", "--directory", folder / "files", port)
    with subprocess.Popen(server, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            wait_for(lambda: socket.create_connection(("127.0.0.1", port))).close()
            yield f"http://127.0.0.1:{port}/"
        finally:
            process.terminate()


@pytest.fixture(scope="module", params=[nginx, pythons_server])
def cluster(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("origin")
    (folder / "files").mkdir()
    fleet = [{"name": "edge", "count": 3, "storage": "30 MB", "streams": 64}]
    keys = {"catalog.slice_size": SLICE, "catalog.default_max_age": 600, "cluster.fleet": fleet}
    with request.param(folder) as url, caching(url, keys) as cluster:
        cluster.files = folder / "files"
        yield cluster


def publish(cluster, name):
    (cluster.files / name).write_bytes(OLD)
    os.utime(cluster.files / name, (time.time() - 100,) * 2)


def test_a_file_leaves_its_server_once_for_viewers_of_all_of_it_and_of_parts(cluster, pool):
    publish(cluster, "once.bin")
    before = cluster.center()["origin_bytes"]
    assert set(pool.map(lambda _: cluster.get("/content/once.bin").content, range(4))) == {OLD}
    for start in (len(OLD) - 10, 3 * SLICE - 1, 0):
        part = cluster.get("/content/once.bin", headers={"Range": f"bytes={start}-"})
        assert part.content == OLD[start:]
    assert cluster.center()["origin_bytes"] - before == len(OLD)


def test_a_file_that_has_just_been_written_is_cut_too(cluster):
    (cluster.files / "young.bin").write_bytes(OLD)
    head = cluster.http.head("/content/young.bin", headers={"x-edgecdn-slices": "1"})
    assert head.headers["x-edgecdn-slice-size"] == str(SLICE)
    assert cluster.get("/content/young.bin").content == OLD


def test_a_file_that_is_overwritten_between_slices_is_cut_short_and_never_mixed(cluster):
    publish(cluster, "edited.bin")
    first = cluster.get("/content/edited.bin", headers={"Range": f"bytes=0-{SLICE - 1}"})
    assert first.content == OLD[:SLICE]
    with (cluster.files / "edited.bin").open("r+b") as file:
        file.write(NEW)
    body = bytearray()
    with (
        pytest.raises(httpx.RemoteProtocolError),
        cluster.http.stream("GET", "/content/edited.bin", follow_redirects=True) as view,
    ):
        for piece in view.iter_raw():
            body += piece
    assert OLD.startswith(body)
    wait_for(lambda: cluster.get("/content/edited.bin").content == NEW)
