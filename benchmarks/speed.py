"""The simulator's speed on one core, beside libCacheSim and a plain SimPy model.

The contenders take turns, and each is judged by its best round. All are timed by the processor time
that they use, so that other processes on the machine count against none of them.
"""

import functools
import itertools
import random
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import libcachesim
import numpy as np
import simpy

import edgecdn
from benchmarks.harness import Scorecard, pin_to_core, processor_seconds
from cdn_core.engine.initial_placement import deal
from cdn_core.model.placements import place
from cdn_core.workload.demand import load_demand

REQUESTS = 4_000_000
SIMPY_REQUESTS = 100_000
"""SimPy is given fewer, to save time. With fewer still, the empty start would count against it."""
ROUNDS = 20
"""Many short rounds give each contender the same chance of an undisturbed one."""
PAPER = edgecdn.load_scenario("paper-zipf-0.8")
LRL = {"policy.eviction": "lrl", "policy.virtual_losses": True}


def ours(name: str, overrides: dict[str, Any]) -> float:
    """Return the simulator's requests a second, with its set-up and the drawing of the requests."""
    scenario = edgecdn.load_scenario(name, overrides)
    duration = REQUESTS / (scenario.traffic.load * scenario.cluster.servers)
    began = time.process_time()
    result = edgecdn.simulate(scenario, warmup=0, duration=duration, runs=1)
    return result.requests / (time.process_time() - began)


def with_simpy() -> float:
    """Return the requests a second of the same system in SimPy, with a process for each service."""
    demand, servers = load_demand(PAPER), PAPER.cluster.servers
    replicas, sizes = place(PAPER, demand), demand.footprints(PAPER)
    holders: list[list[int]] = [[] for _ in sizes]
    dealt = deal(replicas, sizes, [(servers, 10)], np.random.default_rng(1))
    for server, row in enumerate(dealt.rows()):
        for content in row:
            holders[content].append(server)
    busy, rng, env = [False] * servers, random.Random(1), simpy.Environment()
    cumulative = list(itertools.accumulate(demand.shares.tolist()))

    def service(server: int) -> Iterator[simpy.Event]:
        yield env.timeout(rng.expovariate(1))
        busy[server] = False

    def arrivals() -> Iterator[simpy.Event]:
        for _ in range(SIMPY_REQUESTS):
            yield env.timeout(rng.expovariate(PAPER.traffic.load * servers))
            (candidates,) = rng.choices(holders, cum_weights=cumulative)
            if idle := [server for server in candidates if not busy[server]]:
                busy[server := rng.choice(idle)] = True
                env.process(service(server))

    return SIMPY_REQUESTS / processor_seconds(lambda: env.run(env.process(arrivals())))


def write_trace(path: Path) -> None:
    """Write requests with the paper's popularities, in libCacheSim's binary format."""
    layout = [("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")]
    trace, shares = np.zeros(REQUESTS, layout), load_demand(PAPER).shares
    trace["id"] = np.random.default_rng(1).choice(len(shares), REQUESTS, p=shares) + 1
    trace["size"], trace["next"] = 1, -1
    trace.tofile(path)


def with_libcachesim(path: Path, objects: int) -> float:
    """Return the requests a second of libCacheSim's C loop, on a trace that is in the page
    cache.
    """
    reader = libcachesim.TraceReader(str(path), libcachesim.TraceType.ORACLE_GENERAL_TRACE)
    cache = libcachesim.LRU(cache_size=objects, hashpower=16)
    return REQUESTS / processor_seconds(lambda: cache.process_trace(reader))


def main() -> None:
    pin_to_core()
    with tempfile.TemporaryDirectory() as folder, Scorecard("Requests a second") as card:
        write_trace(trace := Path(folder, "zipf.oracleGeneral"))
        contenders: dict[str, Callable[[], float]] = {
            "static": functools.partial(ours, "paper-zipf-0.8", {}),
            "LRL, virtual losses": functools.partial(ours, "paper-zipf-0.8", LRL),
            "long-tail static": functools.partial(ours, "long-tail", {"policy.eviction": "none"}),
            "long-tail LRL": functools.partial(ours, "long-tail", LRL),
            "SimPy": with_simpy,
            "libCacheSim": functools.partial(with_libcachesim, trace, 20),
            "libCacheSim, half the catalog cached": functools.partial(with_libcachesim, trace, 100),
        }
        rounds = [{name: run() for name, run in contenders.items()} for _ in range(ROUNDS)]
        best = {name: max(speeds[name] for speeds in rounds) for name in contenders}
        for name, speed in best.items():
            card.note(name, f"{speed:,.0f}")
        card.note("static / SimPy", f"{best['static'] / best['SimPy']:.0f}")
        card.at_least("static / libCacheSim", best["static"] / best["libCacheSim"], 0.5)
        easier = best["static"] / best["libCacheSim, half the catalog cached"]
        card.note("static / libCacheSim, half the catalog cached", f"{easier:.2f}")
        card.at_least("LRL / static", best["LRL, virtual losses"] / best["static"], 0.5)
        tail = best["long-tail LRL"] / best["long-tail static"]
        card.at_least("long-tail LRL / long-tail static", tail, 0.2)
        card.at_least("long-tail LRL / static", best["long-tail LRL"] / best["static"], 0.2)


if __name__ == "__main__":
    main()
