"""Compares what large files cost their origin behind a cluster, and behind nginx with `slice`.

Both caches start empty in each case, have room for everything, and cut at the same size. nginx has
`proxy_cache_lock` with no time limit that matters, and keeps its connections. The measure is the
access log of the origin, which is another nginx with a file of 1 GB.

  leaver   A viewer reads the first 2 MB in a second, and leaves.
  hasty    A viewer reads them as fast as it can, and leaves.
  ranges   Eight readers take 91 ranges of 1 MB, at random offsets within 19 MB.
  aria2c   aria2c downloads the file on eight connections.
  crowd    200 viewers at once ask for the same 1 MB.

The cluster's bytes must be at most 1.1 times nginx's. Two more cases have only the cluster, with
four edges of 100 MB and no copies at the gateway.

  spread   A file of 300 MB is viewed three times.
  huge     Two viewers read 1 GB each of a sparse file of 50 GB, from its start and its middle.

Every body is checked.
"""

import argparse
import asyncio
import contextlib
import filecmp
import math
import os
import random
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import aiohttp
import numpy as np
import psutil
import uvloop

import edgecdn
from benchmarks.clusters import processes_of, started
from benchmarks.harness import Scorecard
from benchmarks.nginx import ManagedNginx
from benchmarks.shielding import Origin, logging_origin
from cdn_core.scenario.schema import DEFAULT_SLICE_SIZE
from cdn_core.web.open_file_limit import raise_file_limit
from edgecdn.live.cluster import LocalCluster
from edgecdn.live.ports import reserved_port

MB, GB = 10**6, 10**9
MOST_RATIO, MOST_SPREAD_RATIO, MOST_SLICES_FOR_A_VIEWER = 1.1, 1.15, 6
SMALL_EDGES = {
    "cluster.fleet": [{"name": "edge", "count": 4, "storage": "100 MB", "streams": 256}],
    "catalog.shield_storage": 0,
}
QUIET_SECONDS = 6
"""The origin logs a response once it has ended, and the gateway may leave one open for 5 s."""

_PROXY_CACHE = """proxy_cache_path cache keys_zone=slices:10m inactive=1d use_temp_path=off;
upstream origin { server %s; keepalive 64; }"""
_PROXY = """location /content/ {
    slice %d; proxy_pass http://origin/; proxy_http_version 1.1; proxy_set_header Connection "";
    proxy_set_header Range $slice_range; proxy_cache slices; proxy_cache_key $uri$slice_range;
    proxy_cache_valid 200 206 1d; open_file_cache off;
    proxy_cache_lock on; proxy_cache_lock_timeout 1m; proxy_cache_lock_age 1m;
}"""


class File(NamedTuple):
    """A file of the origin's, as one cache serves it."""

    path: Path
    url: str

    async def view(
        self, start: int = 0, stop: int = 0, *, leave_after: int = 0, rate: float = math.inf
    ) -> float:
        """Read and check a range or everything. Return the seconds until the first byte."""
        headers = {"Range": f"bytes={start}-{stop - 1}"} if stop else {}
        began, waited, left = time.monotonic(), 0.0, leave_after or (stop or self.size) - start
        async with (
            aiohttp.ClientSession(requote_redirect_url=False) as http,
            http.get(self.url, headers=headers, raise_for_status=True) as response,
        ):
            with self.path.open("rb") as file:
                file.seek(start)
                while left:
                    piece = await response.content.read(min(left, 2**18))
                    assert piece and piece == file.read(len(piece)), "a body was wrong"
                    waited, left = waited or time.monotonic() - began, left - len(piece)
                    await asyncio.sleep(len(piece) / rate)
        return waited

    @property
    def size(self) -> int:
        return self.path.stat().st_size


def publish(origin: Origin, name: str, size: int, *, is_sparse: bool = False) -> Path:
    """Every eight bytes hold their own number, unless the file is sparse."""
    with (path := origin.root / name).open("wb") as file:
        for first in range(0, 0 if is_sparse else size // 8, MB):
            np.arange(first, first + MB, dtype=np.uint64).tofile(file)
        file.truncate(size)
    os.utime(path, (an_hour_ago := time.time() - 3600, an_hour_ago))
    return path


async def leaver(file: File) -> None:
    await file.view(leave_after=2 * MB, rate=2 * MB)


async def hasty(file: File) -> None:
    await file.view(leave_after=2 * MB)


async def ranges(file: File) -> None:
    choices = random.Random(1)
    starts = iter([400 * MB + choices.randrange(18 * MB) for _ in range(91)])

    async def read() -> None:
        for start in starts:
            await file.view(start, start + MB)

    await asyncio.gather(*(read() for _ in range(8)))


async def aria2c(file: File) -> None:
    with tempfile.TemporaryDirectory() as folder:
        options = "-q", "--no-conf", "-x8", "-s8", "--file-allocation=none", "-d", folder, "-o", "a"
        process = await asyncio.create_subprocess_exec("aria2c", *options, file.url)
        assert await process.wait() == 0, "aria2c failed"
        assert filecmp.cmp(file.path, Path(folder, "a"), shallow=False), "a body was wrong"


async def crowd(file: File) -> None:
    await asyncio.gather(*(file.view(500 * MB, 501 * MB) for _ in range(200)))


BESIDE_NGINX = {each.__name__: each for each in (leaver, hasty, ranges, aria2c, crowd)}


@contextlib.contextmanager
def cluster_before(origin: Origin, slice_size: int, **keys: object) -> Iterator[LocalCluster]:
    keys |= {"catalog.origin": origin.url, "catalog.slice_size": slice_size}
    with started(edgecdn.load_scenario("demo", keys)) as cluster:
        yield cluster


@contextlib.contextmanager
def nginx_before(origin: Origin, slice_size: int) -> Iterator[ManagedNginx]:
    with tempfile.TemporaryDirectory() as folder, reserved_port() as port:
        http = _PROXY_CACHE % origin.url.removeprefix("http://")
        proxy = ManagedNginx(Path(folder), port, _PROXY % slice_size, http)
        proxy.start()
        try:
            yield proxy
        finally:
            proxy.kill()


def cost(origin: Origin) -> float:
    """The megabytes that the origin has sent since the last call."""
    time.sleep(QUIET_SECONDS)
    sent = origin.traffic().bytes
    origin.forget_traffic()
    return sent / MB


def beside_nginx(card: Scorecard, origin: Origin, path: Path, case: str, slice_size: int) -> None:
    costs = []
    for start in (cluster_before, nginx_before):
        with start(origin, slice_size) as cache:
            uvloop.run(BESIDE_NGINX[case](File(path, f"{cache.url}/content/{path.name}")))
            costs.append(cost(origin))
    ours, theirs = costs
    target = f"nginx {theirs:,.1f}, so at most {MOST_RATIO * theirs:,.1f}"
    card.check(f"{case}: MB from the origin", f"{ours:,.1f}", ours <= MOST_RATIO * theirs, target)


def spread(card: Scorecard, origin: Origin, slice_size: int) -> None:
    path = publish(origin, "spread.bin", 300 * MB)
    with cluster_before(origin, slice_size, **SMALL_EDGES) as cluster:
        file = File(path, f"{cluster.url}/content/{path.name}")
        uvloop.run(file.view())
        card.at_most("spread: MB for the first view", cost(origin), MOST_SPREAD_RATIO * 300)
        for _ in range(2):
            uvloop.run(file.view())
        card.at_most("spread: MB for the next two", cost(origin), 0)


def huge(card: Scorecard, origin: Origin, slice_size: int) -> None:
    path, peaks = publish(origin, "huge.bin", 50 * GB, is_sparse=True), Counter[str]()

    async def watch(file: File, processes: dict[str, int]) -> list[float]:
        before = _held_by(processes)
        views = asyncio.gather(*(file.view(start, start + GB) for start in (0, 25 * GB)))
        while not views.done():
            peaks.update((_held_by(processes) - before) - peaks)
            await asyncio.wait([views], timeout=0.05)
        return await views

    with cluster_before(origin, slice_size, **SMALL_EDGES) as cluster:
        file = File(path, f"{cluster.url}/content/{path.name}")
        waited = uvloop.run(file.view(leave_after=2 * MB, rate=2 * MB))
        card.at_most("huge: seconds until the first byte", waited, 1)
        card.note("huge: MB for a viewer who leaves after 2 MB", f"{cost(origin):,.1f}")
        uvloop.run(watch(file, processes_of(cluster)))
        card.note("huge: MB for the two viewers", f"{cost(origin):,.1f}")
    for name, peak in sorted(peaks.items()):
        if peak > MB:
            card.at_most(f"huge: more MB in {name}", peak / MB, _most_growth(slice_size) / MB)


def _most_growth(slice_size: int) -> int:
    """For two viewers. Buffers do not shrink with the slices."""
    return 2 * MOST_SLICES_FOR_A_VIEWER * max(slice_size, DEFAULT_SLICE_SIZE)


def _held_by(processes: dict[str, int]) -> Counter[str]:
    """The bytes of each process's memory, and of the open files that have no name."""
    held = Counter[str]()
    for name, pid in processes.items():
        held[f"{name}'s memory"] = psutil.Process(pid).memory_info().rss
        for descriptor in Path(f"/proc/{pid}/fd").iterdir():
            with contextlib.suppress(FileNotFoundError):
                if (status := descriptor.stat()).st_nlink == 0:
                    held[f"{name}'s files"] += 512 * status.st_blocks
    return held


ALONE = {each.__name__: each for each in (spread, huge)}


def main() -> None:
    formatter, cases = argparse.RawDescriptionHelpFormatter, [*BESIDE_NGINX, *ALONE]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parser.add_argument("--cases", nargs="+", choices=cases, default=cases)
    parser.add_argument("--slice-size", type=int, default=DEFAULT_SLICE_SIZE, help="in bytes")
    options = parser.parse_args()
    raise_file_limit()
    title = f"Large files in slices of {options.slice_size / MB:g} MB, beside nginx's slice module"
    with Scorecard(title) as card, logging_origin() as origin:
        path = publish(origin, "film.bin", GB)
        for case in options.cases:
            if case in ALONE:
                ALONE[case](card, origin, options.slice_size)
            else:
                beside_nginx(card, origin, path, case, options.slice_size)


if __name__ == "__main__":
    main()
