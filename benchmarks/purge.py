"""Checks that purging one id takes no longer in a catalog that is ten times the size.

Two clusters stand in front of one nginx origin. Each learns of its catalog from HEAD requests, and
stores the contents that are to be purged. Then both purge those ids one at a time, in turns.

A purge waits until the content's last redirect has expired. The purges begin only after that, so
the figures show the work and not the wait.
"""

import argparse
import asyncio
import contextlib
import time
from collections.abc import Iterator
from statistics import median

import aiohttp
import uvloop

import edgecdn
from benchmarks.clusters import cpu_seconds, listed, processes_of, started
from benchmarks.harness import Scorecard
from benchmarks.nginx import nginx
from edgecdn.live.cluster import LocalCluster

PURGES = 200
LOADERS = 32
TICKET_SECONDS = 2
TOLERANCE = 1.2
"""Two clusters of one size can differ by noise, so this ratio still counts as "no longer"."""
ORIGIN = 'expires 1d; add_header ETag \'"1"\'; return 200 "the same few bytes at every path";'


def id_of(number: int) -> str:
    return f"files/{number % 100}/{number}.bin"


async def load(url: str, contents: int) -> None:
    """Make all these contents known, and have the first `PURGES` of them stored."""
    async with aiohttp.ClientSession(raise_for_status=True) as http:

        async def learn(numbers: Iterator[int]) -> None:
            for number in numbers:
                (await http.head(f"{url}/content/{id_of(number)}")).release()

        async def is_hit(number: int) -> bool:
            async with http.get(f"{url}/content/{id_of(number)}") as response:
                await response.read()
                return response.headers["Cache-Status"].startswith("edgecdn; hit")

        deadline = time.monotonic() + 60
        while not all([await is_hit(number) for number in range(PURGES)]):
            assert time.monotonic() < deadline, "some contents were never stored"
        numbers = iter(range(PURGES, contents))
        await asyncio.gather(*(learn(numbers) for _ in range(LOADERS)))


def purge(cluster: LocalCluster, number: int) -> tuple[float, float]:
    """Return the seconds until the purge was answered, and the cluster's processor seconds."""
    before, began = cpu_seconds(processes_of(cluster)), time.perf_counter()
    answer = cluster.call("/api/v1/purge", {"ids": [id_of(number)]}, "POST")
    seconds = time.perf_counter() - began
    assert answer["purged"] == 1
    return seconds, cpu_seconds(processes_of(cluster)).total() - before.total()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--contents", type=int, default=5000, help="in the smaller catalog")
    smaller = max(parser.parse_args().contents, PURGES)
    sizes = smaller, 10 * smaller
    with Scorecard("Purging one id") as card, contextlib.ExitStack() as stack:
        settings = {"catalog.origin": stack.enter_context(nginx(ORIGIN)).url}
        clusters = []
        for size in sizes:
            scenario = edgecdn.load_scenario("demo", settings | {"catalog.max_contents": 2 * size})
            clusters.append(stack.enter_context(started(scenario, ticket_seconds=TICKET_SECONDS)))
            uvloop.run(load(clusters[-1].url, size))
            card.at_least("known contents", clusters[-1].call("/api/v1/contents")["total"], size)
            card.note("  process ids, for a profiler", listed(processes_of(clusters[-1])))
        # Just after a start, a purge also waits up to 3 s for any other leader to stop.
        time.sleep(TICKET_SECONDS + 3)
        turns = [[purge(cluster, number) for cluster in clusters] for number in range(PURGES)]
        for index, measure in enumerate(("ms until the answer", "ms of processor time")):
            small, large = (1000 * median(turn[i][index] for turn in turns) for i in (0, 1))
            card.note(measure, f"{small:.2f} with {sizes[0]:,}, {large:.2f} with {sizes[1]:,}")
            card.at_most("  the larger catalog / the smaller", large / small, TOLERANCE)
        waited = median(small[0] for small, _ in turns) / TICKET_SECONDS
        card.at_most("a purge / the life of a redirect", waited, 0.1)


if __name__ == "__main__":
    main()
