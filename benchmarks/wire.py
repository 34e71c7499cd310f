"""Compares the bytes that an edge and nginx send in a second of processor time, on 4 MB files.

nginx sends the files from the page cache with sendfile, at no limit, which is its cheapest way. The
same client fetches from each in turn, and follows the coordinator's redirect as any viewer does.
The servers have one core and the client has another. Only the edge processes' own time is counted.

The benchmark also checks that an edge keeps to its upload limit, that it finds a corrupt replica
which it has been sending, and that it restarts quickly with many replicas.
"""

import argparse
import contextlib
import hashlib
import http.client
import os
import random
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median
from typing import NamedTuple
from urllib.parse import urlsplit

import edgecdn
from benchmarks.clusters import (
    Processes,
    cpu_seconds,
    listed,
    on_separate_cores,
    processes_of,
    started,
)
from benchmarks.harness import Scorecard
from benchmarks.nginx import Nginx, file_server
from edgecdn.live.cluster import LocalCluster

FILES, FILE_BYTES, VIEWERS = 50, 4_000_000, 8
TARGET = 0.7
MBIT = 125_000
"""One Mbit/s, in bytes a second."""
REPLICAS = 100_000


class Viewer(contextlib.ExitStack):
    """A client that keeps its connections."""

    def __init__(self, url: str) -> None:
        super().__init__()
        self._url, self._buffer = url, bytearray(2**18)
        self._connections: dict[str, http.client.HTTPConnection] = {}

    def open(self, name: int) -> http.client.HTTPResponse:
        response = self._get(f"{self._url}/content/{name}")
        while response.status == 307:
            response.read()
            response = self._get(response.headers["location"])
        assert response.status == 200
        return response

    def is_hit(self, name: int) -> bool:
        """Download a whole file. nginx sends no Cache-Status, and has nothing but hits."""
        response, received = self.open(name), 0
        while count := response.readinto(self._buffer):
            received += count
        assert received == FILE_BYTES
        return "fwd=" not in response.headers.get("cache-status", "")

    def _get(self, url: str) -> http.client.HTTPResponse:
        host = urlsplit(url).netloc
        if host not in self._connections:
            self._connections[host] = http.client.HTTPConnection(host, timeout=30)
            self.callback(self._connections[host].close)
        self._connections[host].request("GET", url.partition(host)[2])
        return self._connections[host].getresponse()


@contextlib.contextmanager
def audience(url: str, viewers: int = VIEWERS) -> Iterator[list[Viewer]]:
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(Viewer(url)) for _ in range(viewers)]


def view_together(viewers: list[Viewer], seconds: float) -> int:
    """Let each viewer begin random files for so long, and return the bytes of all those files."""
    end = time.monotonic() + seconds

    def view(viewer: Viewer) -> int:
        files = 0
        while time.monotonic() < end:
            assert viewer.is_hit(random.randrange(FILES))
            files += 1
        return files

    with ThreadPoolExecutor(len(viewers)) as pool:
        return FILE_BYTES * sum(pool.map(view, viewers))


def one_server(storage: int, **bandwidth: object) -> dict[str, object]:
    return {
        "cluster.fleet": [{"name": "box", "count": 1, "storage": storage, **bandwidth}],
        "policy": {"placement": "uniform", "eviction": "none"},
    }


def restart(cluster: LocalCluster, *options: str) -> None:
    """Kill the edge, start it again with these options, and wait until it has joined."""
    edge = cluster.children["edge-0"].process
    edge.kill()
    edge.wait()
    while cluster.call("/api/v1/stats")["servers"]:
        time.sleep(0.01)
    cluster.add_edge("edge-0", 1, *options)
    while not cluster.call("/api/v1/stats")["servers"]:
        cluster.check_children()
        time.sleep(0.02)


class Contest(NamedTuple):
    card: Scorecard
    folder: Path
    """nginx's root. The files are in `content` below it."""
    rival: Nginx
    rounds: int
    seconds: float

    def compare(
        self, title: str, cluster: LocalCluster, viewers: int = VIEWERS, *, has_target: bool = True
    ) -> None:
        """Report the median of the rounds' ratios, after a round that opens the connections."""
        edges = {name: pid for name, pid in processes_of(cluster).items() if "edge" in name}
        self.card.note(title, f"process ids: {listed(edges)}")
        with (
            on_separate_cores([*edges.values(), self.rival.pid]),
            audience(cluster.url, viewers) as at_edges,
            audience(self.rival.url) as at_nginx,
        ):
            sides = (at_edges, edges), (at_nginx, {"nginx": self.rival.pid})
            _, *rounds = [[self._round(*side) for side in sides] for _ in range(1 + self.rounds)]
        ours, theirs = (median(rates) / 1e9 for rates in zip(*rounds, strict=True))
        self.card.note("  GB in a processor second", f"edge {ours:.2f}, nginx {theirs:.2f}")
        ratio = median(edge / other for edge, other in rounds)
        if has_target:
            self.card.at_least("  edge / nginx", ratio, TARGET)
        else:
            self.card.note("  edge / nginx", f"{ratio:.2f}")

    def _round(self, viewers: list[Viewer], processes: Processes) -> float:
        before = cpu_seconds(processes).total()
        received = view_together(viewers, self.seconds)
        return received / (cpu_seconds(processes).total() - before)


def warm(cluster: LocalCluster) -> None:
    """Fetch every file until all are hits, and then twice more, so that all are in demand."""

    def is_hit(name: int) -> bool:
        with Viewer(cluster.url) as viewer:
            return viewer.is_hit(name)

    deadline, clean_passes = time.monotonic() + 120, 0
    with ThreadPoolExecutor(VIEWERS) as pool:
        while clean_passes < 2:
            clean_passes += all(list(pool.map(is_hit, range(FILES))))
            assert time.monotonic() < deadline, "some files were never stored"
    os.sync()


@contextlib.contextmanager
def serving_the_directory(contest: Contest, *options: str) -> Iterator[LocalCluster]:
    settings = one_server(FILES * FILE_BYTES, streams=8 * VIEWERS)
    settings["catalog.directory"] = contest.folder / "content"
    with started(edgecdn.load_scenario("demo", settings)) as cluster:
        if options:
            restart(cluster, f"--streams={8 * VIEWERS}", *options)
        warm(cluster)
        yield cluster


def unlimited(contest: Contest) -> None:
    with serving_the_directory(contest) as cluster:
        contest.compare("a directory, with no limit", cluster)
        restart(cluster, "--memory=0")
        contest.compare("the same, with --memory 0", cluster, has_target=False)


def loose_upload(contest: Contest) -> None:
    with serving_the_directory(contest, "--upload=100Gbit/s") as cluster:
        contest.compare("--upload 100Gbit/s, which does not bind", cluster)


def binding_upload(contest: Contest) -> None:
    with serving_the_directory(contest, "--upload=1Gbit/s") as cluster:
        contest.compare("--upload 1Gbit/s, which binds", cluster)
        check_upload(contest.card, cluster, 1000 * MBIT)
        restart(cluster, "--upload=100Mbit/s")
        contest.card.note("--upload 100Mbit/s", "")
        check_upload(contest.card, cluster, 100 * MBIT)


def check_upload(card: Scorecard, cluster: LocalCluster, upload: int) -> None:
    began = time.monotonic()
    with audience(cluster.url) as viewers:
        share = view_together(viewers, 4) / (time.monotonic() - began) / upload
    card.check("  received / --upload", f"{share:.3f}", abs(share - 1) <= 0.05, "within 5%")


@contextlib.contextmanager
def pacing(stream_rate: int, viewers: int) -> Iterator[LocalCluster]:
    """Run one edge of a fleet that has generated contents, which it sends at the stream rate."""
    settings = one_server(FILES * FILE_BYTES, upload=4 * viewers * stream_rate)
    settings |= {"catalog.contents": FILES, "catalog.size": FILE_BYTES, "catalog.size_cv": 0}
    settings |= {"traffic.stream_rate": stream_rate, "traffic.zipf": 0}
    with started(edgecdn.load_scenario("demo", settings)) as cluster:
        warm(cluster)
        yield cluster


def paced(contest: Contest) -> None:
    with pacing(1000 * MBIT, VIEWERS) as cluster:
        contest.compare(f"paced at 1 Gbit/s, for {VIEWERS} viewers", cluster)
        check_corruption(contest.card, cluster)


def paced_slowly(contest: Contest) -> None:
    with pacing(100 * MBIT, viewers := 64) as cluster:
        contest.compare(f"paced at 100 Mbit/s, for {viewers} viewers", cluster, viewers)


def check_corruption(card: Scorecard, cluster: LocalCluster) -> None:
    """Change one byte of a replica that is in demand, and ask for it until the edge notices."""

    def download() -> bytes:
        with Viewer(cluster.url) as viewer:
            try:
                return viewer.open(0).read()
            except http.client.IncompleteRead as error:
                return error.partial

    right = [download() for _ in range(3)][-1]
    assert hashlib.sha256(right).hexdigest() == cluster.call("/api/v1/contents/0")["digest"]
    files = (path for path in (cluster.folder / "edge-0").rglob("*") if path.is_file())
    with next(path for path in files if path.read_bytes().startswith(right)).open("r+b") as replica:
        replica.seek(middle := FILE_BYTES // 2)
        replica.write(bytes([right[middle] ^ 1]))
    edge, wrong, found = cluster.call("/api/v1/servers")["items"][0]["url"], 0, 0
    deadline = time.monotonic() + 5
    while not found and time.monotonic() < deadline:
        wrong += not right.startswith(download())
        found = cluster.call("/api/v1/stats", url=edge)["damaged_replicas"]
    card.at_least("  corrupt replicas that the edge found", found, 1)
    card.at_most("  responses with a wrong byte", wrong, 0)


def in_front_of_an_origin(contest: Contest) -> None:
    settings = {"catalog.origin": f"{contest.rival.url}/content/"}
    with started(edgecdn.load_scenario("demo", settings)) as cluster:
        warm(cluster)
        contest.compare("the default fleet, in front of an origin", cluster)


def restarting(contest: Contest) -> None:
    card, settings = contest.card, one_server(REPLICAS * 100, streams=8)
    settings |= {"catalog.contents": REPLICAS, "catalog.size": 100, "traffic.zipf": 0}
    with started(edgecdn.load_scenario("demo", settings)) as cluster:
        stored = cluster.call("/api/v1/servers")["items"][0]["replicas"]
        card.at_least("replicas", stored, REPLICAS)
        os.sync()
        for replica in (cluster.folder / "edge-0/0").iterdir():
            with replica.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        began = time.monotonic()
        restart(cluster)
        with Viewer(cluster.url) as viewer:
            assert viewer.open(7).headers["cache-status"] == "edgecdn; hit"
        card.at_most("seconds from a kill to the next hit", time.monotonic() - began, 10)
        assert cluster.call("/api/v1/servers")["items"][0]["replicas"] == stored


CASES: dict[str, Callable[[Contest], None]] = {
    "unlimited": unlimited,
    "loose-upload": loose_upload,
    "binding-upload": binding_upload,
    "paced": paced,
    "paced-slowly": paced_slowly,
    "origin": in_front_of_an_origin,
    "restart": restarting,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=1, help="the length of one round")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name, Scorecard("An edge on the wire") as card:
        (media := Path(name, "content")).mkdir()
        for number in range(FILES):
            (media / str(number)).write_bytes(os.urandom(FILE_BYTES))
        with file_server(Path(name)) as rival:
            for case in options.cases:
                CASES[case](Contest(card, Path(name), rival, options.rounds, options.seconds))


if __name__ == "__main__":
    main()
