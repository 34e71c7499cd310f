"""The recommended preset against the best rival, over a grid of fleets in unequal zones.

A rival is one of the caches under one zoning. One run of each picks the cheapest for every case.
Runs on another seed then measure that rival and the preset on the same requests. The rivals do not
look at `cross_zone_cost`, so one first run serves all of its values.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, get_args

import edgecdn
from benchmarks.harness import Scorecard
from benchmarks.rivals import CACHES, TOLERANCE
from cdn_core.scenario.policy import Zoning
from cdn_core.scenario.schema import Scenario
from cdn_core.zone_figures import cost_of
from edgecdn.studies.results import SimulationResult

RIVALS = tuple(f"{cache},zoning={zoning}" for cache in CACHES for zoning in get_args(Zoning))
CROSS_ZONE_COSTS = (0.05, 0.3, 0.9)
LOADS = (0.3, 0.6, 0.9)
"""Each fleet meets each of these once, and so does each kind of taste."""
TASTES = {"one taste": 0.0, "half their own": 0.5, "all their own, with peaks": 1.0}
WARMUP_REQUESTS, MEASURED_REQUESTS = 400_000, 200_000
RUNS = 2

Servers = tuple[int, str, int]
"""A count of servers, and the storage and the streams of each."""


class Fleet(NamedTuple):
    contents: int
    zipf: float
    zones: Sequence[tuple[float, Servers]]
    """Each zone's weight among the viewers, and its servers."""


FLEETS = {
    "homes": Fleet(
        20_000,
        0.7,
        [(w, (n, "500 MB", 4)) for w, n in ((20, 100), (30, 60), (20, 30), (15, 20), (15, 10))],
    ),
    "racks": Fleet(
        20_000, 1.0, [(3, (4, "4 GB", 60)), (3, (2, "4 GB", 60)), (4, (1, "2 GB", 120))]
    ),
    # A hub with most of the storage and few viewers, and a zone that has only viewers.
    "hub": Fleet(
        20_000,
        0.9,
        [(1, (2, "20 GB", 120)), (8, (60, "250 MB", 4)), (6, (20, "250 MB", 4)), (5, (0, "1", 1))],
    ),
    "many zones": Fleet(10_000, 0.8, [(1 / z, (1 + 24 // z, "1 GB", 8)) for z in range(1, 31)]),
    # The larger zones can each store the whole catalog.
    "roomy": Fleet(4000, 0.8, [(5, (20, "4 GB", 10)), (3, (10, "4 GB", 10)), (2, (3, "4 GB", 30))]),
    # These are close to the paper's servers, which store a few contents and send one.
    "tiny boxes": Fleet(600, 1.1, [(w, (n, "40 MB", 1)) for w, n in ((4, 200), (4, 120), (2, 40))]),
}


def scenario_of(fleet: Fleet, own_taste: float, load: float, **more: Any) -> Scenario:
    total, zones, classes = sum(weight for weight, _ in fleet.zones), [], []
    for z, (weight, (count, storage, streams)) in enumerate(fleet.zones):
        zones.append({"name": f"z{z}", "share": weight / total, "own_taste": own_taste})
        shape = {"count": count, "storage": storage, "streams": streams}
        classes.append({"name": f"z{z}", "zone": f"z{z}", **shape})
        if own_taste == 1:
            zones[-1]["peak_hour"] = 7 * z % 24
    keys = {"cluster.zones": zones, "cluster.fleet": classes, "catalog.contents": fleet.contents}
    keys |= {"traffic.zipf": fleet.zipf, "traffic.load": load}
    if fleet.contents < 1000:
        keys |= {"catalog.size_cv": 0}
    if own_taste == 1:
        rate = load * sum(count * streams for _, (count, _, streams) in fleet.zones)
        keys |= {"traffic.daily": {"period": MEASURED_REQUESTS / rate / 2, "swing": 0.5}}
    return edgecdn.load_scenario("isps", keys | more)


def settings() -> Iterator[tuple[str, Fleet, float, float]]:
    """Yield the title, the fleet, the zones' own taste and the load of each row of the grid."""
    for (i, name), (j, taste) in itertools.product(enumerate(FLEETS), enumerate(TASTES)):
        load = LOADS[(i + j) % len(LOADS)]
        yield f"{name}, {taste}, load {load}", FLEETS[name], TASTES[taste], load


def run(scenario: Scenario, policies: Sequence[str], runs: int) -> dict[str, SimulationResult]:
    rate = scenario.traffic.load * scenario.streams
    lengths = {"warmup": WARMUP_REQUESTS / rate, "duration": MEASURED_REQUESTS / rate}
    rows = edgecdn.compare(scenario, policies=policies, runs=runs, **lengths).rows
    return {row.policy: row.result for row in rows}


def cost_at(result: SimulationResult, cross_zone_cost: float) -> float:
    return cost_of(result.bytes, result.origin_bytes, result.cross_zone_bytes, cross_zone_cost)


def main() -> None:
    with Scorecard("The preset's cost, divided by the best rival's") as card:
        for title, fleet, own_taste, load in settings():
            heats = run(scenario_of(fleet, own_taste, load, seed=11), RIVALS, 1)
            card.note(title, "")
            for price in CROSS_ZONE_COSTS:
                best = min(RIVALS, key=lambda rival: cost_at(heats[rival], price))
                keys = {"seed": 12, "cluster.cross_zone_cost": price}
                final = run(
                    scenario_of(fleet, own_taste, load, **keys), ["recommended", best], RUNS
                )
                ours, theirs = final["recommended"].cost, final[best].cost
                name = f"  at {price}: {ours:.2%}, {best} {theirs:.2%}"
                card.at_most(name, ours / theirs, 1 + TOLERANCE)


if __name__ == "__main__":
    main()
