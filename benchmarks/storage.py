"""Servers that store much: a request's cost, a sized trace beside libCacheSim, a vast fleet."""

import functools
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import libcachesim
import numpy as np

import edgecdn
from benchmarks.harness import Scorecard, peak_bytes, pin_to_core, processor_seconds
from cdn_core.scenario.policy import Policy
from cdn_core.workload.demand import load_demand
from edgecdn.simulator.simulation import Simulation
from edgecdn.studies.policies import policy_overrides

ROUNDS = 3
TRACE_CONTENTS, TRACE_REQUESTS, CACHED = 1_000_000, 10_000_000, 0.1
VAST = {
    "cluster.fleet": [
        {"name": "home", "count": 5000, "storage": "64 GB", "upload": "20 Mbit/s"},
        {"name": "rack", "count": 4, "storage": "50 TB", "upload": "40 Gbit/s"},
    ],
    "catalog.contents": 2_000_000,
}


def scenario_of(name: str, policy: str, start: str, settings: dict[str, Any]) -> edgecdn.Scenario:
    table = policy_overrides(policy, Policy.model_validate({"placement": start}))
    return edgecdn.load_scenario(name, settings | table)


def seconds_a_request(policy: str, slots: int) -> float:
    """The catalog grows with the slots, and is twice what they hold."""
    settings = {"cluster.servers": 100, "cluster.slots": slots, "catalog.contents": 200 * slots}
    scenario = scenario_of("long-tail", policy, "proportional", settings)
    simulation = Simulation(scenario, load_demand(scenario))
    simulation.advance(10_000)
    spans = (
        processor_seconds(lambda: simulation.advance(simulation.now + 10_000))
        for _ in range(ROUNDS)
    )
    return min(spans) / 800_000


def write_trace(path: Path) -> int:
    """Zipf 0.8 with lognormal sizes, at a request a second. Returns the catalog's bytes."""
    catalog = edgecdn.load_scenario("racks", {"catalog.contents": TRACE_CONTENTS})
    demand, rng = load_demand(catalog), np.random.default_rng(1)
    trace = np.zeros(TRACE_REQUESTS, "<u4,<u8,<u4,<i8")
    contents = rng.choice(TRACE_CONTENTS, TRACE_REQUESTS, p=demand.shares)
    trace["f0"], trace["f1"] = np.arange(TRACE_REQUESTS), contents + 1
    trace["f2"], trace["f3"] = demand.sizes[contents], -1
    trace.tofile(path)
    return int(demand.sizes.sum())


def with_libcachesim(path: Path, storage: int) -> float:
    """Its table is sized for the trace beforehand."""
    reader = libcachesim.TraceReader(str(path), libcachesim.TraceType.ORACLE_GENERAL_TRACE)
    cache = libcachesim.LRU(cache_size=storage, hashpower=20)
    return TRACE_REQUESTS / processor_seconds(lambda: cache.process_trace(reader))


def ours(path: Path, storage: int, policy: str) -> float:
    """Eight racks that share that storage. The log is read beforehand, but set-up is included."""
    settings = {"traffic.trace": path, "cluster.fleet.rack.storage": storage // 8}
    scenario = scenario_of("racks", policy, "empty", settings)
    demand = load_demand(scenario)
    length = 1.001 * TRACE_REQUESTS / demand.request_rate(scenario)
    return TRACE_REQUESTS / processor_seconds(lambda: Simulation(scenario, demand).advance(length))


def play_the_vast_fleet(policy: str, mark: str) -> None:
    """It writes the time to its first progress report to `mark`."""
    scenario = scenario_of("homes", policy, "proportional", VAST)
    began, reports = time.monotonic(), []

    def report(done: float) -> None:
        if done and not reports:
            reports.append(time.monotonic() - began)

    duration = 1e8 / (scenario.traffic.load * scenario.streams)
    edgecdn.simulate(scenario, warmup=0, duration=duration, runs=1, progress=report)
    Path(mark).write_text(f"{reports[0]}")


def main() -> None:
    pin_to_core()
    with Scorecard("Large servers") as card, tempfile.TemporaryDirectory() as folder:
        for policy in ("static", "lrl-virtual", "lru", "hashing", "recommended"):
            small, large = (seconds_a_request(policy, slots) for slots in (10, 10_000))
            card.at_most(f"{policy}: 10,000 slots / 10, at {small * 1e9:.0f} ns", large / small, 4)

        storage = int(CACHED * write_trace(trace := Path(folder, "sized.oracleGeneral")))
        contenders: dict[str, Callable[[], float]] = {
            "libCacheSim": functools.partial(with_libcachesim, trace, storage),
            "hashing": functools.partial(ours, trace, storage, "hashing"),
            "recommended": functools.partial(ours, trace, storage, "recommended"),
        }
        rounds = [{name: run() for name, run in contenders.items()} for _ in range(ROUNDS)]
        best = {name: max(speeds[name] for speeds in rounds) for name in contenders}
        card.note("libCacheSim's LRU, requests a second", f"{best['libCacheSim']:,.0f}")
        card.at_least("hashing / that", best["hashing"] / best["libCacheSim"], 0.5)
        card.at_least("recommended / that", best["recommended"] / best["libCacheSim"], 0.2)

        mark = Path(folder, "start")
        for policy in ("lru", "recommended"):
            call = f"play_the_vast_fleet({policy!r}, {str(mark)!r})"
            used = peak_bytes(f"from benchmarks.storage import *; {call}")
            card.at_most(f"vast fleet, full, {policy}: s to start", float(mark.read_text()), 10)
            card.at_most("  GB for 100M requests", used / 1e9, 4)


if __name__ == "__main__":
    main()
