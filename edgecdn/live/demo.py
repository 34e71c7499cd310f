"""The demo: one unbroken load, while the policy changes under it."""

import asyncio
import gc
import time
from typing import Any, NamedTuple

import uvloop
from rich.table import Table

from cdn_core.console import err, out, share
from cdn_core.file_limit import raise_file_limit
from cdn_core.progress import progress_bar
from edgecdn.live.cluster import LocalCluster
from loadgen.run import Options, Run
from loadgen.target import discover


class Phase(NamedTuple):
    name: str
    share: float
    policy: dict[str, Any]


PHASES = (
    Phase("static, proportional", 1 / 3, {"eviction": "none", "virtual_losses": False}),
    Phase("LRL, adapting", 1 / 3, {"eviction": "lrl", "virtual_losses": True}),
    Phase("LRL, settled", 1 / 3, {"eviction": "lrl", "virtual_losses": True}),
)
_COUNTS = ("requests", "losses", "origin_copies", "peer_copies")


def perform(cluster: LocalCluster, seconds: float) -> dict[str, Any]:
    raise_file_limit()
    return uvloop.run(_perform(cluster, seconds))


async def _perform(cluster: LocalCluster, seconds: float) -> dict[str, Any]:
    target = await discover(cluster.url, err.print)
    run = Run(target, cluster.scenario, Options(seconds))
    gc.freeze()
    tally, phases = await asyncio.gather(run.execute(), _conduct(cluster, seconds))
    return {"phases": phases, "loadgen": tally.summary()}


async def _conduct(cluster: LocalCluster, seconds: float) -> list[dict[str, Any]]:
    phases, end = [], time.monotonic()
    before = dict.fromkeys(_COUNTS, 0)
    for phase in PHASES:
        await asyncio.to_thread(cluster.call, "/api/v1/policy", phase.policy, "PUT")
        length = phase.share * seconds
        end += length
        with progress_bar(phase.name) as show:
            while True:
                await asyncio.sleep(min(end - time.monotonic(), 1))
                stats = await asyncio.to_thread(cluster.call, "/api/v1/stats")
                counts = {key: stats[key] - before[key] for key in _COUNTS}
                lost = counts["losses"] / max(counts["requests"], 1)
                if time.monotonic() >= end:
                    break
                show(1 - (end - time.monotonic()) / length, f"{share(lost)} lost")
        before = stats
        phases.append({"name": phase.name, "seconds": length, **counts, "inefficiency": lost})
    return phases


def print_report(report: dict[str, Any]) -> None:
    table = Table("phase", box=None, pad_edge=False)
    for heading in ("seconds", "requests", "losses", "lost"):
        table.add_column(heading, justify="right")
    for phase in report["phases"]:
        table.add_row(
            phase["name"],
            f"{phase['seconds']:.0f}",
            f"{phase['requests']:,}",
            f"{phase['losses']:,}",
            share(phase["inefficiency"]),
        )
    out.print(table)
    load = report["loadgen"]
    verified = load["edge"] + load["data_center"]
    out.print(f"{verified:,} bodies verified, {load['corrupt']} corrupt, {load['errors']} errors")
    for warning in load["warnings"]:
        err.print(f"warning: {warning}", style="yellow")
