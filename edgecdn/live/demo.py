"""The demo sends one steady load to a live cluster, and changes the policy between its phases."""

import asyncio
import gc
import itertools
import time
from typing import Any, NamedTuple

import numpy as np
import uvloop
from numpy.typing import NDArray

from cdn_core.policies.precompilation import load_code
from cdn_core.scenario.schema import Scenario
from cdn_core.terminal.console import err, out, print_table, share
from cdn_core.terminal.progress import progress_bar
from cdn_core.web.open_file_limit import raise_file_limit
from cdn_core.workload.demand import load_demand
from edgecdn.live.cluster import LocalCluster
from edgecdn.simulator.simulation import Simulation
from loadgen.run import Options, Run
from loadgen.target import discover


class Phase(NamedTuple):
    name: str
    share: float
    """The part of the demo's length that this phase takes."""
    policy: dict[str, Any]


_LRL = {"eviction": "lrl", "virtual_losses": True}
PHASES = (
    Phase("static, proportional", 5 / 18, {"eviction": "none", "virtual_losses": False}),
    Phase("LRL, adapting", 3 / 18, _LRL),
    Phase("LRL, settled", 5 / 18, _LRL),
    Phase("recommended", 5 / 18, {"preset": "recommended"}),
)
_SIMULATED_RUNS = 100
"""More runs give a steadier range to compare with, and delay the start. A long demo has fewer."""
_COUNTS = ("requests", "losses", "origin_copies", "peer_copies")


def rehearse(scenario: Scenario, seconds: float) -> NDArray[np.float64]:
    """Simulate the demo many times. The inefficiencies have a row a run and a column a phase."""
    demand = load_demand(scenario)
    runs = max(min(_SIMULATED_RUNS, int(_SIMULATED_RUNS * 90 / seconds)), 10)
    lost = np.empty((runs, len(PHASES)))
    for run in range(runs):
        simulation = Simulation(scenario, demand, run)
        for index, phase in enumerate(PHASES):
            before = simulation.totals()
            simulation.set_policy(simulation.policy.changed(phase.policy))
            simulation.advance(
                simulation.now + phase.share * seconds / scenario.traffic.service_seconds
            )
            after = simulation.totals()
            lost[run, index] = (after.losses - before.losses) / (after.requests - before.requests)
    return lost


def perform(
    cluster: LocalCluster, seconds: float, simulated: NDArray[np.float64]
) -> dict[str, Any]:
    """Run the demo on the cluster, and report each phase beside its simulated losses."""
    raise_file_limit()
    _load_policies(cluster)
    report = uvloop.run(_send_load(cluster, seconds))
    for phase, lost in zip(report["phases"], simulated.T, strict=True):
        phase |= {"simulated": lost.mean(), "simulated_range": (lost.min(), lost.max())}
    return report


def _load_policies(cluster: LocalCluster) -> None:
    """Compile each phase's policy and have the coordinator load it, so that a switch is prompt."""
    for phase in reversed(PHASES):
        load_code(cluster.scenario.policy.changed(phase.policy))
        cluster.call("/api/v1/policy", phase.policy, "PUT")


async def _send_load(cluster: LocalCluster, seconds: float) -> dict[str, Any]:
    target = await discover(cluster.url, err.print)
    run = Run(target, cluster.scenario, Options(seconds))
    gc.freeze()
    results, phases = await asyncio.gather(run.execute(), _step_through_phases(cluster, seconds))
    return {"phases": phases, "loadgen": results.summary()}


async def _step_through_phases(cluster: LocalCluster, seconds: float) -> list[dict[str, Any]]:
    """Switch the policy at the end of each phase, and return what was counted in each.

    The first policy is already in force. A phase is counted until the next one's policy is.
    """
    phases, end = [], time.monotonic()
    before = dict.fromkeys(_COUNTS, 0)

    async def counted() -> tuple[dict[str, int], float]:
        stats = await asyncio.to_thread(cluster.call, "/api/v1/stats")
        counts = {key: stats[key] - before[key] for key in _COUNTS}
        return counts, counts["losses"] / max(counts["requests"], 1)

    for phase, following in itertools.zip_longest(PHASES, PHASES[1:]):
        length = phase.share * seconds
        end += length
        with progress_bar(phase.name) as show:
            while end - time.monotonic() > 1:
                await asyncio.sleep(1)
                _, lost = await counted()
                show(1 - (end - time.monotonic()) / length, f"{share(lost)} lost")
            await asyncio.sleep(end - time.monotonic())
        if following:
            await asyncio.to_thread(cluster.call, "/api/v1/policy", following.policy, "PUT")
        counts, lost = await counted()
        before = {key: before[key] + counts[key] for key in _COUNTS}
        phases.append({"name": phase.name, "seconds": length, **counts, "inefficiency": lost})
    return phases


def has_failed(report: dict[str, Any]) -> bool:
    """Errors and corrupt bodies fail the demo. A missed request rate only shows a busy machine."""
    return bool(report["loadgen"]["errors"] or report["loadgen"]["corrupt"])


def print_report(report: dict[str, Any]) -> None:
    rows = [
        (
            phase["name"],
            f"{phase['seconds']:.0f}",
            f"{phase['requests']:,}",
            share(phase["inefficiency"]),
            share(phase["simulated"]),
            " to ".join(f"{bound:.2%}" for bound in phase["simulated_range"]),
        )
        for phase in report["phases"]
    ]
    print_table(("phase", "seconds", "requests", "lost", "simulated", "its range"), rows)
    load = report["loadgen"]
    verified = load["edge"] + load["data_center"]
    out.print(f"{verified:,} bodies verified, {load['corrupt']} corrupt, {load['errors']} errors")
    for warning in load["warnings"]:
        err.print(f"warning: {warning}", style="yellow")
    if load["warnings"] and not has_failed(report):
        err.print(
            "note: This machine was too busy to send every request on time, so the live losses may"
            " differ from the simulated ones. No request failed."
        )
