"""What idle invited edges cost their coordinator: the links, their heartbeats and their probes.

`python -m benchmarks.links 1000` measures fewer than the 5,000 that half a core must carry.
"""

import asyncio
import gc
import sys
from pathlib import Path

import httpx
import uvicorn
import uvloop
from edge_server.node import Node
from starlette.types import Receive, Scope, Send

import edgecdn
from benchmarks.clusters import sample, started
from benchmarks.harness import Scorecard
from cdn_core.web.addresses import Listener, listen
from cdn_core.web.open_file_limit import raise_file_limit
from cdn_core.web.server import uvicorn_config
from edge_server.credentials import Credentials
from edge_server.link import Link
from edge_server.serving import serve_content
from edge_server.storage.store import Store
from edgecdn.live.cluster import LocalCluster

TARGET_LINKS, SECONDS = 5000, 20
SCENARIO = {"cluster.servers": 1, "cluster.slots": 1, "policy.placement": "uniform"}


def invited(cluster: LocalCluster, name: str) -> tuple[Node, Credentials, Listener]:
    listener = listen("127.0.0.1", 0)
    asked = {"name": name, "address": listener.url_at("127.0.0.1")}
    key = cluster.call("/api/v1/invitations", asked, "POST")["key"]
    return Node(Store(Path(cluster.folder, name), 1, name), key), Credentials(key, key), listener


def probes(cluster: LocalCluster) -> float:
    lines = httpx.get(f"{cluster.url}/metrics", trust_env=False, timeout=60).text.splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith("edgecdn_probes_total"))


async def measure(cluster: LocalCluster, card: Scorecard, links: int) -> None:
    """The edges are real, but share this process. They are new, so all are due for a probe."""
    coordinator = {"coordinator": cluster.children["coordinator"].process.pid}
    edges, alone = [invited(cluster, f"idle-{i}") for i in range(links)], sample(coordinator)
    by_port = {listener.socket.getsockname()[1]: node for node, _, listener in edges}

    async def app(scope: Scope, receive: Receive, send: Send) -> None:
        name = scope["path"].removeprefix("/content/")
        await serve_content(by_port[scope["server"][1]], scope, receive, send, "default", name)

    server = uvicorn.Server(uvicorn_config(app))
    tasks = [asyncio.create_task(server.serve([listener.socket for *_, listener in edges]))]
    for node, credentials, listener in edges:
        tasks.append(asyncio.create_task(Link(node, [cluster.url], credentials, listener).run()))
        await asyncio.sleep(0.005)
    while (await asyncio.to_thread(cluster.call, "/api/v1/stats"))["filling"]:
        await asyncio.sleep(1)
    probed, before = await asyncio.to_thread(probes, cluster), sample(coordinator)
    sessions = [node.doorkeeper.session for node in by_port.values()]
    await asyncio.sleep(SECONDS)
    after = sample(coordinator)
    kept = [node.doorkeeper.session for node in by_port.values()]
    card.at_least("links that never broke", len(set(sessions) & set(kept)), links)
    card.at_least("servers still linked", cluster.call("/api/v1/stats")["servers"] - 1, links)
    card.note("probes a second", f"{(probes(cluster) - probed) / SECONDS:.0f}")
    share = (after.cpu_seconds - before.cpu_seconds).total() / SECONDS
    if links >= TARGET_LINKS:
        card.at_most("share of a core", share, 0.5)
    else:
        card.note("share of a core", f"{share:.2f}")
    card.note("MB", f"{(after.megabytes - alone.megabytes).total():.0f}")
    for task in tasks[1:]:
        task.cancel()
    server.should_exit = True
    await tasks[0]


def main() -> None:
    raise_file_limit()
    gc.disable()  # A full collection would silence all the edges for longer than they may be.
    links = int(sys.argv[1]) if sys.argv[1:] else TARGET_LINKS
    scenario = edgecdn.load_scenario("demo", SCENARIO)
    with started(scenario) as cluster, Scorecard(f"{links:,} idle invited edges") as card:
        uvloop.run(measure(cluster, card, links))


if __name__ == "__main__":
    main()
