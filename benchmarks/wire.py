"""What an edge sends in a processor second, beside nginx with sendfile; its upload; its restart.

Both serve the same files from the page cache to the same client, which follows the coordinator's
redirect to the edge as any viewer does. Only the sending process's own time is counted.
"""

import contextlib
import http.client
import os
import random
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median
from urllib.parse import urlsplit

import psutil

import edgecdn
from benchmarks.clusters import started
from benchmarks.harness import Scorecard, pin_to_core
from edgecdn.live.cluster import LocalCluster
from edgecdn.live.processes import free_port

FILES, FILE_BYTES, VIEWERS = 50, 4_000_000, 8
ROUNDS, SECONDS = 7, 1
UPLOAD = 12_500_000
REPLICAS = 100_000
NO_PROXY = urllib.request.ProxyHandler({})
NGINX = """daemon off; master_process off; pid nginx.pid; error_log stderr; events {}
http { access_log off; sendfile on; tcp_nopush on; keepalive_requests 1000000;
       open_file_cache max=1000; server { listen 127.0.0.1:%d; root .; %s } }"""


def one_server(storage: int, **bandwidth: object) -> dict[str, object]:
    return {
        "cluster.fleet": [{"name": "box", "count": 1, "storage": storage, **bandwidth}],
        "policy": {"placement": "uniform", "eviction": "none"},
    }


def view(url: str, seconds: float, seed: int) -> int:
    """The bytes that one viewer gets in that time, on connections that it keeps."""
    connections: dict[str, http.client.HTTPConnection] = {}
    rng, buffer, received = random.Random(seed), bytearray(2**18), 0
    end = time.monotonic() + seconds

    def get(url: str) -> http.client.HTTPResponse:
        host = urlsplit(url).netloc
        connection = connections.setdefault(host, http.client.HTTPConnection(host))
        connection.request("GET", url.partition(host)[2])
        return connection.getresponse()

    while time.monotonic() < end:
        response = get(f"{url}/content/{rng.randrange(FILES)}")
        if response.status == 307:
            response.read()
            response = get(response.headers["location"])
            assert response.headers["x-edge-server"]
        assert (response.status, response.length) == (200, FILE_BYTES)
        while time.monotonic() < end and (count := response.readinto(buffer)):
            received += count
    for connection in connections.values():
        connection.close()
    return received


def view_together(url: str, seconds: float) -> int:
    with ThreadPoolExecutor(VIEWERS) as pool:
        return sum(pool.map(lambda _: view(url, seconds, random.getrandbits(32)), range(VIEWERS)))


def processor_seconds(pid: int) -> float:
    """Of all its threads, user and system, to the nanosecond."""
    threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def efficiency(url: str, pid: int) -> float:
    before = processor_seconds(pid)
    return view_together(url, SECONDS) / (processor_seconds(pid) - before)


@contextlib.contextmanager
def nginx(folder: Path, directives: str = "") -> Iterator[tuple[str, int]]:
    (folder / "nginx.conf").write_text(NGINX % (port := free_port(), directives))
    with subprocess.Popen(["nginx", "-p", folder, "-c", "nginx.conf"]) as process:
        try:
            yield f"http://127.0.0.1:{port}", process.pid
        finally:
            process.terminate()


def restart(cluster: LocalCluster, *options: str) -> None:
    """Kill the edge, start it again, and wait until it has joined."""
    edge = cluster.children["edge-0"].process
    edge.kill()
    edge.wait()
    while cluster.call("/api/v1/stats")["servers"]:
        time.sleep(0.01)
    cluster.add_edge("edge-0", 1, *options)
    while not cluster.call("/api/v1/stats")["servers"]:
        cluster.check_children()
        time.sleep(0.02)


def compare(card: Scorecard, cluster: LocalCluster, rival: tuple[str, int]) -> float:
    """The median of the rounds' ratios, after a round that warms both."""
    ours, cores = (cluster.url, cluster.children["edge-0"].process.pid), os.sched_getaffinity(0)
    for _, pid in (rival, ours):
        for thread in psutil.Process(pid).threads():
            pin_to_core(0, thread.id)
    pin_to_core(1)
    _, *rounds = [(efficiency(*ours), efficiency(*rival)) for _ in range(1 + ROUNDS)]
    os.sched_setaffinity(0, cores)
    for name, rates in zip(("an edge", "nginx"), zip(*rounds, strict=True), strict=True):
        card.note(f"{name}, GB in a processor second", f"{median(rates) / 1e9:.2f}")
    return median(edge / other for edge, other in rounds)


def sending(card: Scorecard, folder: Path) -> None:
    (media := folder / "content").mkdir()
    for name in range(FILES):
        (media / str(name)).write_bytes(os.urandom(FILE_BYTES))
    settings = one_server(FILES * FILE_BYTES, streams=8 * VIEWERS) | {"catalog.directory": media}
    with nginx(folder) as rival, started(edgecdn.load_scenario("demo", settings)) as cluster:
        os.sync()
        card.at_least("edge / nginx", compare(card, cluster, rival), 0.5)
        restart(cluster, "--memory", "0")
        card.note("edge / nginx, with --memory 0", f"{compare(card, cluster, rival):.2f}")
        restart(cluster, "--upload", f"{UPLOAD} B/s")
        share = view_together(cluster.url, 4) / 4 / UPLOAD
        card.check("received / --upload", f"{share:.3f}", abs(share - 1) <= 0.05, "within 5%")


def restarting(card: Scorecard) -> None:
    settings = one_server(REPLICAS * 100, streams=8)
    settings |= {"catalog.contents": REPLICAS, "catalog.size": 100, "traffic.zipf": 0}
    with started(edgecdn.load_scenario("demo", settings)) as cluster:
        stored = cluster.call("/api/v1/servers")["items"][0]["replicas"]
        card.at_least("replicas", stored, REPLICAS)
        os.sync()
        for record in (cluster.folder / "edge-0").glob("0/*.json"):
            with record.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        began = time.monotonic()
        restart(cluster)
        with urllib.request.build_opener(NO_PROXY).open(f"{cluster.url}/content/7") as response:
            assert response.headers["cache-status"] == "edgecdn; hit"
        card.at_most("seconds from a kill to the next hit", time.monotonic() - began, 10)
        assert cluster.call("/api/v1/servers")["items"][0]["replicas"] == stored


if __name__ == "__main__":
    with Scorecard("An edge on the wire") as card, tempfile.TemporaryDirectory() as name:
        sending(card, Path(name))
        restarting(card)
