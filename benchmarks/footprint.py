"""The memory that a very large simulation takes, and the time that a very large prediction
takes.
"""

import functools

import edgecdn
from benchmarks.harness import Scorecard, peak_bytes, timed

HUGE = {"cluster.servers": 100_000, "cluster.slots": 20, "catalog.contents": 1_000_000}


def simulation_megabytes(name: str, overrides: dict[str, object], duration: int) -> float:
    """Return the peak memory of a fresh process that simulates the scenario."""
    scenario = f"edgecdn.load_scenario({name!r}, {overrides})"
    return (
        peak_bytes(
            f"import edgecdn; edgecdn.simulate({scenario}, warmup=0, duration={duration}, runs=1)"
        )
        / 1e6
    )


def main() -> None:
    edgecdn.simulate("demo", warmup=0, duration=1)
    with Scorecard("Footprint") as card:
        card.note(
            "MB to simulate the demo", f"{(short := simulation_megabytes('demo', {}, 1000)):.0f}"
        )
        card.at_most(
            "500 times as long / that", simulation_megabytes("demo", {}, 500_000) / short, 1.05
        )
        for policy in ({"policy.eviction": "lrl"}, {"policy.preset": "recommended"}):
            used = simulation_megabytes("long-tail", HUGE | policy, 20)
            card.at_most(
                f"MB for 100,000 × 20 / 1,000,000, {next(iter(policy.values()))}", used, 1000
            )
        for servers in (2000, 100_000):
            for placement in ("proportional", "asymptotic", "optimal"):
                large = {"catalog.contents": 100_000, "cluster.servers": servers}
                scenario = edgecdn.load_scenario(
                    "long-tail", large | {"policy.placement": placement}
                )
                seconds = min(timed(functools.partial(edgecdn.predict, scenario)) for _ in range(3))
                card.at_most(f"s to predict {servers:,} × 10 / 100,000, {placement}", seconds, 1)


if __name__ == "__main__":
    main()
