"""Compares the processor time that a whole cluster and nginx's `proxy_cache` spend on a hit.

Both stand in front of one nginx origin, and the cluster has the fleet of `edgecdn up --origin`. One
client asks each in turn for files of 20 kB, on connections that it keeps, and follows the cluster's
redirects. The servers share one core and the client has another. The time of the coordinator, the
edges, the data center and Redis is counted, and that of the client is not.

The ratio depends on the client. The target is set for aiohttp, which is too slow to keep nginx
busy, so that nginx sleeps and wakes between requests. Under loadgen's faster client nginx spends
less on each hit, and that ratio is printed too.
"""

import argparse
import asyncio
import contextlib
import os
import random
import tempfile
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from statistics import median
from typing import NamedTuple

import aiohttp
import uvloop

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
from benchmarks.nginx import file_server, nginx
from loadgen.pool import ConnectionPool

FILES, FILE_BYTES = 200, 20_000
SETTLE_SECONDS = 0.1
"""Work that a round leaves behind, such as freeing its streams, is counted for this long."""
PROXY_CACHE = """
proxy_cache_path cache keys_zone=hits:10m use_temp_path=off;
upstream origin { server %s; keepalive 8; }"""
PROXY = """location /content/ {
    proxy_pass http://origin/; proxy_http_version 1.1; proxy_set_header Connection "";
    proxy_cache hits; add_header Cache-Status $upstream_cache_status;
}"""


Get = Callable[[str], Awaitable[tuple[int, int, str]]]
"""Fetches a URL, and returns the final response's status, length and Cache-Status."""


@contextlib.asynccontextmanager
async def usual_client() -> AsyncIterator[Get]:
    async with aiohttp.ClientSession(requote_redirect_url=False) as session:

        async def get(url: str) -> tuple[int, int, str]:
            async with session.get(url) as response:
                return response.status, len(await response.read()), response.headers["Cache-Status"]

        yield get


@contextlib.asynccontextmanager
async def fast_client() -> AsyncIterator[Get]:
    with ConnectionPool(timeout=10) as pool:

        async def get(url: str) -> tuple[int, int, str]:
            response = await pool.get(url, len)
            return response.status, response.size, response.headers[b"cache-status"].decode()

        yield get


class Load(NamedTuple):
    title: str
    client: Callable[[], contextlib.AbstractAsyncContextManager[Get]]
    viewers: int
    target: float | None = None


LOADS = {
    "usual": Load("aiohttp, 32 requests at once", usual_client, 32, target=6),
    "single": Load("aiohttp, one request at a time", usual_client, 1),
    "fast": Load("loadgen's client, 32 requests at once", fast_client, 32),
}


class Contender(NamedTuple):
    url: str
    processes: Processes
    hit_status: str
    """The Cache-Status that it gives a hit."""

    async def is_hit(self, get: Get, name: int) -> bool:
        status, size, cache_status = await get(f"{self.url}/content/{name}")
        assert (status, size) == (200, FILE_BYTES)
        return cache_status.startswith(self.hit_status)


async def warm(contender: Contender, get: Get) -> None:
    """Ask for every file until all of them are hits."""
    deadline = time.monotonic() + 60
    while not all([await contender.is_hit(get, name) for name in range(FILES)]):
        assert time.monotonic() < deadline, "some files were never stored"


async def play_round(
    contender: Contender, get: Get, viewers: int, seconds: float, outcomes: Counter[bool]
) -> dict[str, float]:
    """Return each service's microseconds for a request, and count the hits and the misses."""
    before, earlier = cpu_seconds(contender.processes), outcomes.total()
    end = time.monotonic() + seconds

    async def view() -> None:
        while time.monotonic() < end:
            is_hit = await contender.is_hit(get, random.randrange(FILES))
            outcomes[is_hit] += 1

    await asyncio.gather(*(view() for _ in range(viewers)))
    await asyncio.sleep(SETTLE_SECONDS)
    after, requests = cpu_seconds(contender.processes), outcomes.total() - earlier
    return {service: 1e6 * (after[service] - before[service]) / requests for service in after}


async def compare(
    card: Scorecard, contenders: tuple[Contender, Contender], load: Load, count: int, seconds: float
) -> None:
    """Report the median of `count` rounds' ratios, after a round that opens the connections."""
    outcomes: Counter[bool] = Counter()
    async with load.client() as get:
        for contender in contenders:
            await warm(contender, get)
        _, *rounds = [
            [await play_round(each, get, load.viewers, seconds, outcomes) for each in contenders]
            for _ in range(1 + count)
        ]
    card.note(load.title, "")
    services = {name: median(cluster[name] for cluster, _ in rounds) for name in rounds[0][0]}
    card.note("  the cluster, µs a hit", f"{sum(services.values()):.0f}: {listed(services)}")
    card.note("  nginx, µs a hit", f"{median(other['nginx'] for _, other in rounds):.1f}")
    card.at_most(f"  misses in {outcomes.total():,} requests", outcomes[False], 0)
    ratios = sorted(sum(cluster.values()) / other["nginx"] for cluster, other in rounds)
    card.note("  the rounds' ratios", f"{ratios[0]:.1f} to {ratios[-1]:.1f}")
    if load.target:
        card.at_most("  the cluster / nginx", median(ratios), load.target)
    else:
        card.note("  the cluster / nginx", f"{median(ratios):.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--seconds", type=float, default=1, help="the length of one round")
    parser.add_argument("--loads", nargs="+", choices=LOADS, default=list(LOADS))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, file_server(Path(folder)) as origin:
        for name in range(FILES):
            Path(folder, str(name)).write_bytes(os.urandom(FILE_BYTES))
        with (
            nginx(PROXY, PROXY_CACHE % origin.url.removeprefix("http://")) as proxy,
            started(edgecdn.load_scenario("demo", {"catalog.origin": origin.url})) as cluster,
            Scorecard("Processor time for a hit of 20 kB") as card,
        ):
            ours = Contender(cluster.url, processes_of(cluster), "edgecdn; hit")
            rival = Contender(proxy.url, {"nginx": proxy.pid}, "HIT")
            card.note("process ids, for a profiler", listed(ours.processes))
            with on_separate_cores([*ours.processes.values(), proxy.pid]):
                for load in map(LOADS.__getitem__, options.loads):
                    uvloop.run(compare(card, (ours, rival), load, options.rounds, options.seconds))


if __name__ == "__main__":
    main()
