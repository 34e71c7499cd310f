"""Runs the demo scenario and a small fleet live, and compares each with the simulator's range."""

import tempfile
from pathlib import Path

import numpy as np

import edgecdn
from benchmarks.clusters import LoadRun, drive, listed, processes_of, started
from benchmarks.harness import Scorecard
from cdn_core.scenario.policy import Policy
from cdn_core.scenario.schema import Scenario
from cdn_core.terminal.console import share
from cdn_core.workload.demand import Floats, load_demand
from edgecdn.simulator.simulation import Simulation
from edgecdn.studies.policies import policy_overrides

SIMULATED_RUNS = 200
FLEET = {
    "cluster.fleet": [
        {"name": "home", "count": 30, "storage": "3 MB", "streams": 4},
        {"name": "rack", "count": 2, "storage": "30 MB", "streams": 30},
    ],
    "cluster.copy_time": 0.1,
    "catalog.contents": 5000,
    "catalog.size": "100 KB",
    "traffic.stream_rate": "100 KB/s",
}
"""These keys shrink the scenario `mixed`, so that its caches fill within the run."""


def check_agreement(card: Scorecard, name: str, *counts: int) -> None:
    card.check(f"  {name}, by all who count them", f"{counts}", len(set(counts)) == 1, "equal")


def measure(card: Scorecard, scenario: Scenario, seconds: int, hold_excess: float) -> LoadRun:
    """Run the scenario live, and check its losses against the middle 99% of simulated runs.

    `hold_excess` is the share by which a server may be held for longer than its service time.
    """
    duration = seconds / scenario.traffic.service_seconds
    simulated = edgecdn.simulate(scenario, warmup=0, duration=duration, runs=SIMULATED_RUNS)
    low, high = np.quantile(simulated.run_inefficiencies, [0.005, 0.995])
    with started(scenario) as cluster:
        card.note("  process ids, for a profiler", listed(processes_of(cluster)))
        report, samples, _ = run = drive(cluster.url, processes_of(cluster), seconds)
        stats = cluster.call("/api/v1/stats")
        center = cluster.call("/api/v1/stats", url=cluster.data_center_url)
    lost = float(stats["inefficiency"])
    card.check("  inefficiency", share(lost), low <= lost <= high, f"{share(low)} to {share(high)}")
    card.at_most("  errors, corrupt bodies and warnings", run.failures + len(report["warnings"]), 0)
    for warning in report["warnings"]:
        card.note("  loadgen warns", warning)
    check_agreement(card, "requests", report["sent"], stats["requests"])
    check_agreement(card, "losses", report["data_center"], stats["losses"], center["losses"])
    excess = stats["mean_hold_seconds"] / stats["mean_service_seconds"] - 1
    card.at_most("  hold time beyond the service time, %", 100 * excess, 100 * hold_excess)
    card.at_most(
        "  MB in all processes, at the peak", max(s.megabytes.total() for s in samples), 2000
    )
    card.note("  µs of CPU a request", listed(run.microseconds))
    card.note("  MB at the end", listed(samples[-1].megabytes))
    return run


def simulated_offloads(scenario: Scenario, recording: Path, runs: int) -> Floats:
    """Replay the requests that loadgen sent in the simulator, and return each run's offload."""
    replay = {"traffic.trace": recording, "traffic.replay": "real-time"}
    copy_seconds = scenario.cluster.copy_time * load_demand(scenario).service_seconds(scenario)
    demand = load_demand(edgecdn.load_scenario(scenario, replay))
    service_seconds = demand.service_seconds(scenario)
    scenario = edgecdn.load_scenario(
        scenario, replay | {"cluster.copy_time": copy_seconds / service_seconds}
    )
    assert demand.trace is not None
    offloads = []
    for run in range(runs):
        simulation = Simulation(scenario, demand, run)
        simulation.advance(demand.trace.times[-1] / service_seconds + 1)
        totals = simulation.totals()
        offloads.append(1 - totals.origin_bytes / totals.bytes)
    return np.array(offloads)


def measure_fleet(card: Scorecard, scenario: Scenario, seconds: int) -> None:
    with started(scenario) as cluster, tempfile.TemporaryDirectory() as folder:
        record = Path(folder, "sent.csv")
        report = drive(cluster.url, processes_of(cluster), seconds, f"--record={record}").report
        stats = cluster.call("/api/v1/stats")
        center = cluster.call("/api/v1/stats", url=cluster.data_center_url)
        simulated = simulated_offloads(scenario, record, SIMULATED_RUNS)
    offload, low, high = stats["byte_offload"], simulated.min(), simulated.max()
    card.check(
        "  byte offload", f"{offload:.2%}", low <= offload <= high, f"{low:.2%} to {high:.2%}"
    )
    card.at_most("  errors and corrupt bodies", report["errors"] + report["corrupt"], 0)
    # loadgen cannot see the copies that the data center sends.
    counts = [
        ("bytes", report["bytes"], stats["bytes"]),
        ("losses", report["data_center"], stats["losses"], center["losses"]),
        ("origin copies", stats["origin_copies"], center["origin_copies"]),
        ("origin bytes", stats["origin_bytes"], center["origin_bytes"]),
    ]
    for name, *each in counts:
        check_agreement(card, name, *each)
    card.note("  peer copies, share of the bytes", share(stats["peer_bytes"] / stats["bytes"]))


def main() -> None:
    with Scorecard("The demo scenario and a fleet, for 60 s each") as card:
        lost = {}
        for policy in ("static", "lrl-virtual", "recommended"):
            card.note(policy, "")
            scenario = edgecdn.load_scenario("demo", policy_overrides(policy, Policy()))
            lost[policy] = measure(card, scenario, 60, 0.02).report["inefficiency"]
        card.at_most("recommended / the default", lost["recommended"] / lost["lrl-virtual"], 1)
        for policy in ("lru", "recommended"):
            card.note(f"a fleet, {policy}", "")
            overrides = policy_overrides(policy, Policy(placement="empty"))
            measure_fleet(card, edgecdn.load_scenario("mixed", FLEET | overrides), 60)


if __name__ == "__main__":
    main()
