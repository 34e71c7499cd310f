"""What an idle edge process costs its coordinator: the link, and its heartbeats."""

import asyncio
import socket
from pathlib import Path

import uvloop

import edgecdn
from benchmarks.clusters import sample, started
from benchmarks.harness import Scorecard
from cdn_core.web.addresses import Listener
from cdn_core.web.file_limit import raise_file_limit
from edge_server.link import Link
from edge_server.node import Node
from edge_server.store import Store
from edgecdn.live.cluster import LocalCluster

LINKS, SECONDS = 1000, 20


async def measure(cluster: LocalCluster, card: Scorecard) -> None:
    """The edges are real, but share this process and take no requests."""
    coordinator = {"coordinator": cluster.children["coordinator"].process.pid}
    listener, alone, tasks = Listener(socket.socket(), cluster.url), sample(coordinator), []
    for index in range(LINKS):
        node = Node(Store(Path(cluster.folder, f"idle-{index}"), 1, f"idle-{index}"), cluster.token)
        tasks.append(asyncio.create_task(Link(node, [cluster.url], cluster.token, listener).run()))
        await asyncio.sleep(0.005)
    await asyncio.sleep(3)
    before = sample(coordinator)
    await asyncio.sleep(SECONDS)
    after = sample(coordinator)
    card.at_least("servers still linked", cluster.call("/api/v1/stats")["servers"] - 1, LINKS)
    card.note(
        "share of a core", f"{(after.cpu_seconds - before.cpu_seconds).total() / SECONDS:.0%}"
    )
    card.note("MB", f"{(after.megabytes - alone.megabytes).total():.0f}")
    for task in tasks:
        task.cancel()


def main() -> None:
    raise_file_limit()
    scenario = edgecdn.load_scenario("demo", {"cluster.servers": 1, "policy.placement": "empty"})
    with started(scenario) as cluster, Scorecard(f"{LINKS:,} idle edge processes") as card:
        uvloop.run(measure(cluster, card))


if __name__ == "__main__":
    main()
