"""How often a simulation's 95% interval covers the mean over many seeds.

Each interval comes from four short runs, which is the fewest that a study makes by default.
"""

import numpy as np

import edgecdn
from benchmarks.harness import Scorecard

SEEDS = 100
SMALL = {"cluster.servers": 30, "cluster.slots": 3, "catalog.contents": 20, "traffic.load": 0.6}
STATIC, PRESET = {"policy.eviction": "none"}, {"policy.preset": "recommended"}
CASES = {
    "static": STATIC,
    "static, drift": STATIC | {"traffic.drift.time": 200},
    "static, releases": STATIC | {"traffic.releases.every": 30},
    "static, flash crowds": STATIC | {"traffic.flash": {"every": 200, "extra": 1}},
    "static, churn": STATIC | {"cluster.churn": {"uptime": 300, "downtime": 50}},
    "LRL, drift": {"traffic.drift.time": 200},
    "recommended, flash crowds": PRESET | {"traffic.flash.every": 200},
}


def coverage(settings: dict[str, object]) -> float:
    scenarios = (
        edgecdn.load_scenario("demo", SMALL | settings | {"seed": n}) for n in range(SEEDS)
    )
    results = [edgecdn.simulate(s, warmup=20, duration=600, runs=4, workers=1) for s in scenarios]
    mean = np.mean([result.origin_load for result in results])
    intervals = (result.origin_load_interval for result in results)
    return sum(low <= mean <= high for low, high in intervals) / SEEDS


if __name__ == "__main__":
    with Scorecard("The share of 95% intervals that cover the mean") as card:
        for name, settings in CASES.items():
            card.at_least(name, coverage(settings), 0.9)
