"""What 100 zones and 100,000 networks cost the coordinator: its time for a route, and its memory.

Three clusters have the same fleet and catalog, under the recommended preset. One has no zones, one
has all the networks in a single zone, and one has them in 100 zones. wrk sends each the same
requests, with an address of a random network in `X-Forwarded-For`. As in `routing`, it follows no
redirect, so a stream is free again when its ticket runs out. The time is all the coordinator's,
which includes reclaiming the tickets and ordering copies.
"""

import asyncio
import contextlib
import ipaddress
import itertools
import secrets
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import psutil
import uvloop
from numpy.typing import NDArray

import edgecdn
from benchmarks.clusters import cpu_seconds, on_separate_cores
from benchmarks.harness import Scorecard
from cdn_core.scenario.schema import Scenario
from edgecdn.live.cluster import LocalCluster
from loadgen.pool import ConnectionPool

ZONES, NETWORKS, CONTENTS = 100, 100_000, 100_000
SERVERS_PER_ZONE, SLOTS, SIZE = 2, 5, 16
IN_DEMAND, ZIPF = 500, 0.8
"""These contents fit in the fleet twice, and a zone has room for a fiftieth of them."""
FILLING_REQUESTS, SETTLING_REQUESTS = 6000, 50_000
"""Viewers fill the caches, and wrk goes on until the zones have nearly stopped moving replicas."""
ROUNDS, ROUND_SECONDS, CRAWL_SECONDS = 3, 2, 2
VIEWS = 3000
TICKET_SECONDS = 0.6
"""An edge can begin a copy within this time. Longer tickets would need more streams."""
REQUESTS = 100_000
"""The requests that wrk draws from, each with an address of its own."""
SCRIPT = r"""
local requests = {}
init = function(args)
  for line in io.lines(args[1]) do
    local content, address = line:match("(%S+) (%S+)")
    requests[#requests + 1] = "GET /content/" .. content .. " HTTP/1.1\r\nHost: cdn\r\n"
      .. "X-Forwarded-For: " .. address .. "\r\n\r\n"
  end
  math.randomseed(tonumber(args[2]))
end
request = function() return requests[math.random(#requests)] end
"""


def address(network: int, host: int = 0) -> str:
    """The even networks are IPv4 and the odd ones IPv6. Each has 256 addresses, and a gap after."""
    first = ipaddress.ip_address("2001:db8::" if network % 2 else "100.0.0.0")
    return str(first + network // 2 * 512 + host)


def scenario_with(zones: int, networks: list[str]) -> Scenario:
    server = {"count": SERVERS_PER_ZONE, "storage": SLOTS * SIZE, "streams": 500}
    pairs = [networks[n : n + 2] for n in range(0, NETWORKS, 2)]
    keys: dict[str, Any] = {
        "cluster.zones": [
            {"name": str(z), "networks": [each for pair in pairs[z::zones] for each in pair]}
            for z in range(zones)
        ],
        "cluster.fleet": [
            {"name": f"class-{c}", "zone": str(c % zones) if zones else None} | server
            for c in range(ZONES)
        ],
        "catalog.contents": CONTENTS,
        "catalog.size": SIZE,
        "policy": {"placement": "empty", "preset": "recommended"},
    }
    return edgecdn.load_scenario("demo", keys)


@contextlib.contextmanager
def clusters_with(*zones: int) -> Iterator[list[LocalCluster]]:
    networks = [f"{address(n)}/{120 if n % 2 else 24}" for n in range(NETWORKS)]
    options: dict[str, Any] = {"edge_processes": 1, "ticket_seconds": TICKET_SECONDS}
    options["trusted_proxies"] = "127.0.0.1"
    with contextlib.ExitStack() as running:
        clusters = [
            running.enter_context(
                LocalCluster(scenario_with(count, networks), secrets.token_hex(), **options)
            )
            for count in zones
        ]
        for cluster in clusters:
            cluster.wait_until_ready()
        yield clusters
        for cluster in clusters:  # An orderly stop would wait for the crawler's copies.
            for child in cluster.children.values():
                child.process.kill()


class Sender:
    """Has wrk ask for random ones of these contents, each from its own address."""

    def __init__(self, folder: Path, contents: NDArray[np.int64], rng: np.random.Generator) -> None:
        folder.mkdir()
        self._script, self._requests = folder / "script.lua", folder / "requests"
        viewers = rng.integers((NETWORKS, 256), size=(len(contents), 2)).tolist()
        lines = (f"{c} {address(*viewer)}\n" for c, viewer in zip(contents, viewers, strict=True))
        self._seeds = itertools.count()
        self._script.write_text(SCRIPT)
        self._requests.write_text("".join(lines))

    def send(self, clusters: Sequence[LocalCluster], seconds: int) -> list[int]:
        """Send to all the clusters at once, and return their routes. Each call has other draws."""
        options = "-t1", "-c64", f"-d{seconds}s", "-s", self._script
        arguments = "--", self._requests, str(next(self._seeds))
        senders = [
            subprocess.Popen(["wrk", *options, each.url, *arguments], stdout=subprocess.PIPE)
            for each in clusters
        ]
        outputs = [sender.communicate()[0] for sender in senders]
        assert not any(b"Non-2xx" in each for each in outputs), outputs
        return [int(each.partition(b" requests in")[0].split()[-1]) for each in outputs]

    async def view(self, cluster: LocalCluster, requests: slice) -> None:
        """Send some of the requests as viewers do, who follow the redirects."""
        lines = iter(self._requests.read_bytes().splitlines()[requests])

        async def one_viewer(pool: ConnectionPool) -> None:
            for content, viewer in map(bytes.split, lines):
                url = f"{cluster.url}/content/{content.decode()}"
                await pool.get(url, len, b"X-Forwarded-For: %b\r\n" % viewer)

        with ConnectionPool(timeout=30) as pool:
            await asyncio.gather(*(one_viewer(pool) for _ in range(16)))


def coordinator_of(cluster: LocalCluster) -> int:
    return cluster.children["coordinator"].process.pid


def compare_routes(
    card: Scorecard, sender: Sender, plain: LocalCluster, zoned: LocalCluster
) -> None:
    """The coordinators share one core at the same time, so the machine's speed is the same."""
    clusters = {"without zones": plain, f"with {ZONES} zones": zoned}
    pids = [coordinator_of(plain), coordinator_of(zoned)]

    def seconds() -> NDArray[np.float64]:
        time.sleep(1.5 * TICKET_SECONDS)
        return np.array([cpu_seconds({"coordinator": pid}).total() for pid in pids])

    with on_separate_cores(pids):
        sender.send([plain, zoned], 1)
        # A ticket that runs out is taken back from its zone's bytes, so they are read at once.
        located = [zone["name"] for zone in zoned.call("/api/v1/stats")["zones"] if zone["bytes"]]
        assert located == zoned.scenario.cluster.zone_names[1:], "the viewers were not located"
        before = [cluster.call("/api/v1/stats") for cluster in clusters.values()]
        marks, sent = [seconds()], []
        for _ in range(ROUNDS):
            sent.append(sender.send([plain, zoned], ROUND_SECONDS))
            marks.append(seconds())
    times = 1e6 * np.diff(marks, axis=0) / sent
    after = [cluster.call("/api/v1/stats") for cluster in clusters.values()]
    for name, then, now, spent in zip(clusters, before, after, times.T, strict=True):
        keys = "requests", "edge_served", "peer_copies", "failed_copies"
        routes, hits, copies, failed = (now[key] - then[key] for key in keys)
        card.note(f"µs for a route {name}", f"{median(spent):.1f}")
        card.note("  routes, hits and copies from peers", f"{routes:,}, {hits:,} and {copies:,}")
        card.at_most("  failed copies for 100 routes", 100 * failed / routes, 1)
    card.note("  local share", f"{after[1]['local_share']:.0%}")
    card.at_most("with zones / without", median(times[:, 1] / times[:, 0]), 1.5)


def compare_views(
    card: Scorecard, sender: Sender, plain: LocalCluster, zoned: LocalCluster
) -> None:
    """A real viewer also has the coordinator wake up, and take a release."""

    async def microseconds(cluster: LocalCluster) -> float:
        process = {"coordinator": coordinator_of(cluster)}
        began = cpu_seconds(process).total()
        await sender.view(cluster, slice(-VIEWS, None))
        return 1e6 * (cpu_seconds(process).total() - began) / VIEWS

    async def both() -> tuple[float, float]:
        return await asyncio.gather(microseconds(plain), microseconds(zoned))

    without, with_zones = uvloop.run(both())
    card.note("µs for a view, without zones and with", f"{without:.0f} and {with_zones:.0f}")
    card.note("  with zones / without", f"{with_zones / without:.2f}")


def compare_memory(card: Scorecard, crawler: Sender, one: LocalCluster, many: LocalCluster) -> None:
    """The crawler asks for contents from all over the catalog, and from every zone."""
    crawler.send([one, many], CRAWL_SECONDS)
    resident = []
    for name, cluster in (("one zone", one), (f"{ZONES} zones", many)):
        resident.append(psutil.Process(coordinator_of(cluster)).memory_info().rss)
        card.note(f"MB with {name}", f"{resident[-1] / 1e6:.0f}")
    # A table with four bytes for each zone and content would add 8%.
    card.at_most(f"with {ZONES} zones / with one", resident[1] / resident[0], 1.05)


def main() -> None:
    rng, weights = np.random.default_rng(1), np.arange(1, IN_DEMAND + 1) ** -ZIPF
    with (
        tempfile.TemporaryDirectory() as folder,
        clusters_with(0, 1, ZONES) as (plain, one, many),
        Scorecard(f"A coordinator with {NETWORKS:,} networks and {CONTENTS:,} contents") as card,
    ):
        popular = rng.choice(IN_DEMAND, REQUESTS, p=weights / weights.sum())
        viewers = Sender(Path(folder, "viewers"), popular, rng)
        # wrk would cause copies faster than one edge process can make them, and all would fail.
        for cluster in (plain, one, many):
            uvloop.run(viewers.view(cluster, slice(FILLING_REQUESTS)))
        settling = SETTLING_REQUESTS
        while settling > 0:
            settling -= viewers.send([many], 2)[0]
        compare_routes(card, viewers, plain, many)
        compare_views(card, viewers, plain, many)
        compare_memory(card, Sender(Path(folder, "crawler"), np.arange(CONTENTS), rng), one, many)


if __name__ == "__main__":
    main()
