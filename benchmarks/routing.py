"""The coordinator's decisions a second under wrk, beside a bare ASGI redirect and nginx.

wrk follows no redirect, so a server is free again only when its ticket runs out. With the demo's
200 servers nearly every decision is a loss. With many servers and short tickets most are hits.
"""

import contextlib
import multiprocessing
import re
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import uvicorn
from starlette.types import Receive, Scope, Send

import edgecdn
from benchmarks.clusters import started
from benchmarks.harness import Scorecard, pin_to_core
from benchmarks.nginx import nginx
from cdn_core.web.server import uvicorn_config
from edgecdn.live.cluster import LocalCluster
from edgecdn.live.ports import reserved_port

ROUNDS, SECONDS = 15, 1
MANY = {"cluster.servers": 12_000, "cluster.slots": 3, "catalog.size": 16, "traffic.zipf": 0}
SCRIPT = """
local requests, turn = {}, 0
init = function()
  for i = 1, 997 do requests[i] = wrk.format("GET", "/content/" .. math.random(0, 59)) end
end
request = function() turn = turn % 997 + 1; return requests[turn] end
"""


async def bare(scope: Scope, receive: Receive, send: Send) -> None:
    headers = [(b"location", b"/x"), (b"content-length", b"0")]
    await send({"type": "http.response.start", "status": 307, "headers": headers})
    await send({"type": "http.response.body"})


def serve_bare(port: int) -> None:
    config = uvicorn_config(bare)
    config.port, config.http = port, "httptools"
    uvicorn.Server(config).run()


@contextlib.contextmanager
def baselines() -> Iterator[dict[str, str]]:
    with reserved_port() as port:
        python = multiprocessing.Process(target=serve_bare, args=(port,), daemon=True)
        python.start()
        try:
            with nginx("return 307 /x;") as rival:
                for pid in (python.pid, rival.pid):
                    pin_to_core(0, pid)
                yield {"bare ASGI": f"http://127.0.0.1:{port}", "nginx": rival.url}
        finally:
            python.terminate()


def wrk(url: str, script: Path) -> float:
    command = ["wrk", "-t1", "-c64", f"-d{SECONDS}s", "-s", script, url]
    output = subprocess.check_output(command, text=True, preexec_fn=lambda: pin_to_core(1))
    assert "Non-2xx" not in output, output
    return float(re.findall(r"Requests/sec:\s*(\S+)", output)[0])


@contextlib.contextmanager
def watched(cluster: LocalCluster) -> Iterator[None]:
    """As ten open dashboards would."""
    done = threading.Event()

    def poll() -> None:
        pin_to_core(1)
        while not done.wait(0.1):
            cluster.call("/dashboard/data")

    (viewer := threading.Thread(target=poll)).start()
    yield
    done.set()
    viewer.join()


def contest(card: Scorecard, cluster: LocalCluster, others: dict[str, str], script: Path) -> None:
    for name, child in cluster.children.items():
        pin_to_core(name != "coordinator", child.process.pid)
    rates: dict[str, list[float]] = {name: [] for name in (*others, "coordinator", "watched")}
    for _ in range(ROUNDS):
        for name, measured in rates.items():
            with watched(cluster) if name == "watched" else contextlib.nullcontext():
                measured.append(wrk(others.get(name, cluster.url), script))
            # Reclaiming this round's tickets is not to be charged to the next.
            while cluster.call("/api/v1/stats")["busy_servers"] > 200:
                time.sleep(0.1)

    def ratio(name: str, baseline: str) -> float:
        return median(a / b for a, b in zip(rates[name], rates[baseline], strict=True))

    for name in (*others, "coordinator"):
        card.note(f"  {name}", f"{median(rates[name]):,.0f}")
    stats = cluster.call("/api/v1/stats")
    card.note("  edge hits", f"{stats['edge_served'] / stats['requests']:.1%}")
    card.at_least("  coordinator / bare ASGI", ratio("coordinator", "bare ASGI"), 0.5)
    card.at_least("  with ten dashboards open / without", ratio("watched", "coordinator"), 0.9)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, baselines() as others:
        (script := Path(folder, "contents.lua")).write_text(SCRIPT)
        with Scorecard("Redirects a second, on one core") as card:
            for title, changes, ticket in (("200 servers", {}, 2), ("12,000 servers", MANY, 0.01)):
                card.note(title, "")
                with started(
                    edgecdn.load_scenario("demo", changes), ticket_seconds=ticket
                ) as cluster:
                    contest(card, cluster, others, script)


if __name__ == "__main__":
    main()
