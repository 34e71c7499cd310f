"""The simulator's speed and memory where servers store very many replicas.

It measures how a request's cost grows with a server's slots, the speed on a trace with sizes beside
libCacheSim, and the start and the memory of a vast fleet.
"""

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
TRACE_CONTENTS = 1_000_000
TRACE_REQUESTS = 10_000_000
CACHED = 0.1
"""The share of the trace's catalog that the caches can store, in bytes."""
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
    """Return a request's processor time on 100 servers, whose slots hold half of the catalog."""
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
    """Write a Zipf 0.8 trace with lognormal sizes, and return the bytes of its catalog."""
    catalog = edgecdn.load_scenario("racks", {"catalog.contents": TRACE_CONTENTS})
    demand, rng = load_demand(catalog), np.random.default_rng(1)
    trace = np.zeros(TRACE_REQUESTS, "<u4,<u8,<u4,<i8")
    contents = rng.choice(TRACE_CONTENTS, TRACE_REQUESTS, p=demand.shares)
    trace["f0"], trace["f1"] = np.arange(TRACE_REQUESTS), contents + 1
    trace["f2"], trace["f3"] = demand.sizes[contents], -1
    trace.tofile(path)
    return int(demand.sizes.sum())


def with_libcachesim(path: Path, storage: int) -> float:
    """Return the requests a second of libCacheSim's LRU, with its table sized for the trace."""
    reader = libcachesim.TraceReader(str(path), libcachesim.TraceType.ORACLE_GENERAL_TRACE)
    cache = libcachesim.LRU(cache_size=storage, hashpower=20)
    return TRACE_REQUESTS / processor_seconds(lambda: cache.process_trace(reader))


def ours(path: Path, storage: int, policy: str) -> float:
    """Return the requests a second of eight racks that share `storage`.

    The time includes the set-up, but not the reading of the log.
    """
    settings = {"traffic.trace": path, "cluster.fleet.rack.storage": storage // 8}
    scenario = scenario_of("racks", policy, "empty", settings)
    demand = load_demand(scenario)
    length = 1.001 * TRACE_REQUESTS / demand.request_rate(scenario)
    return TRACE_REQUESTS / processor_seconds(lambda: Simulation(scenario, demand).advance(length))


def play_the_vast_fleet(policy: str, mark: str) -> None:
    """Play 100 million requests, and write the seconds until the first progress report to
    `mark`.
    """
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
