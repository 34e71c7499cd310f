"""What idle invited edges cost their coordinator: the links, their heartbeats and their probes.

Half a core must carry 5,000 links. `python -m benchmarks.links 1000` measures a smaller number.
"""

import asyncio
import gc
import sys
from pathlib import Path

import httpx
import uvicorn
import uvloop
from starlette.applications import Starlette

import edgecdn
from benchmarks.clusters import sample, started
from benchmarks.harness import Scorecard
from cdn_core.protocol.edge_link import Offer
from cdn_core.web.addresses import Listener, listen
from cdn_core.web.client import HttpClient
from cdn_core.web.connection import Connection
from cdn_core.web.open_file_limit import raise_file_limit
from cdn_core.web.response_writer import Timeouts
from cdn_core.web.server import uvicorn_config
from edge_server.credentials import Credentials
from edge_server.edge import Edge
from edge_server.host import Host
from edge_server.identity import with_identity
from edge_server.storage.monthly_quota import MonthlyQuota
from edge_server.storage.ram_cache import RamCache
from edge_server.storage.store import Store
from edgecdn.live.cluster import LocalCluster

TARGET_LINKS, SECONDS = 5000, 20
SCENARIO = {"cluster.servers": 1, "cluster.slots": 1, "policy.placement": "uniform"}


def invite(cluster: LocalCluster, name: str, http: HttpClient) -> tuple[Edge, Listener]:
    """Invite an edge with one server, and build it with a port and a folder of its own."""
    listener = listen("127.0.0.1", 0)
    asked = {"name": name, "address": listener.url_at("127.0.0.1")}
    key = cluster.call("/api/v1/invitations", asked, "POST")["key"]
    store = Store(Path(cluster.folder, name), 1, name)
    host, quota = Host(store, Offer(), RamCache(0)), MonthlyQuota(store.folder / "month.json")
    edge = Edge(host, quota, [cluster.url], Credentials(key, key), listener, http)
    return with_identity(edge), listener


def one_server_for(edges: list[tuple[Edge, Listener]]) -> uvicorn.Server:
    """A web server that gives each connection the routes of the edge on whose port it came."""
    protocols = {
        listener.socket.getsockname()[1]: Connection.serving(edge.handlers, Timeouts())
        for edge, listener in edges
    }

    class ByPort(Connection):
        def connection_made(self, transport: asyncio.Transport) -> None:
            self.handlers = protocols[transport.get_extra_info("sockname")[1]].handlers
            super().connection_made(transport)

    return uvicorn.Server(uvicorn_config(Starlette(), ByPort))


def count_probes(cluster: LocalCluster) -> float:
    lines = httpx.get(f"{cluster.url}/metrics", trust_env=False, timeout=60).text.splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith("edgecdn_probes_total"))


async def measure(cluster: LocalCluster, card: Scorecard, links: int) -> None:
    """The edges are real, but share this process. They are new, so all are due for a probe."""
    coordinator = {"coordinator": cluster.children["coordinator"].process.pid}
    http = HttpClient()
    edges, alone = [invite(cluster, f"idle-{i}", http) for i in range(links)], sample(coordinator)
    server = one_server_for(edges)
    tasks = [asyncio.create_task(server.serve([listener.socket for _, listener in edges]))]
    for edge, _ in edges:
        tasks.append(asyncio.create_task(edge.run()))
        await asyncio.sleep(0.005)
    while (await asyncio.to_thread(cluster.call, "/api/v1/stats"))["filling"]:
        await asyncio.sleep(1)
    probed, before = await asyncio.to_thread(count_probes, cluster), sample(coordinator)
    sessions = [edge.verifier.session for edge, _ in edges]
    await asyncio.sleep(SECONDS)
    after = sample(coordinator)
    kept = [edge.verifier.session for edge, _ in edges]
    card.at_least("links that never broke", len(set(sessions) & set(kept)), links)
    card.at_least("servers still linked", cluster.call("/api/v1/stats")["servers"] - 1, links)
    card.note("probes a second", f"{(count_probes(cluster) - probed) / SECONDS:.0f}")
    share = (after.cpu_seconds - before.cpu_seconds).total() / SECONDS
    if links >= TARGET_LINKS:
        card.at_most("share of a core", share, 0.5)
    else:
        card.note("share of a core", f"{share:.2f}")
    card.note("MB", f"{(after.megabytes - alone.megabytes).total():.0f}")
    for task in tasks[1:]:
        task.cancel()
    server.should_exit = True
    await asyncio.wait(tasks)


def main() -> None:
    raise_file_limit()
    gc.disable()  # A full collection would silence the edges for longer than a link allows.
    links = int(sys.argv[1]) if sys.argv[1:] else TARGET_LINKS
    scenario = edgecdn.load_scenario("demo", SCENARIO)
    with started(scenario) as cluster, Scorecard(f"{links:,} idle invited edges") as card:
        uvloop.run(measure(cluster, card, links))


if __name__ == "__main__":
    main()
