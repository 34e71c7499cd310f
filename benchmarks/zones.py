"""The recommended preset and LRU's zonings on the built-in scenarios with zones.

LRU is checked against the figures of an independent simulator, so that a rival which the engine
handicapped would show.
"""

import edgecdn
from benchmarks.harness import Scorecard
from benchmarks.rivals import RUNS

WARMUP_REQUESTS, MEASURED_REQUESTS = 4_000_000, 2_000_000
MOST_COST = {"isps": 0.105, "campuses": 0.245}
INDEPENDENT_COSTS = {
    "isps": {"blind": 0.214, "isolated": 0.354, "near-first": 0.271},
    "campuses": {"blind": 0.398, "isolated": 0.502, "near-first": 0.333},
}
AGREEMENT = 0.05
"""The share by which LRU's cost may differ from the independent figure, which is from one run."""


def main() -> None:
    with Scorecard(f"The cost, its 95% interval from {RUNS} runs, and the origin's share") as card:
        for name, most in MOST_COST.items():
            scenario = edgecdn.load_scenario(name)
            rate = scenario.traffic.load * scenario.streams
            lengths = {"warmup": WARMUP_REQUESTS / rate, "duration": MEASURED_REQUESTS / rate}
            for policy, _, result in edgecdn.compare(scenario, runs=RUNS, **lengths).rows:
                title, (low, high) = f"{name}, {policy}", result.cost_interval
                figure = (
                    f"{result.cost:.2%} ({low:.2%} to {high:.2%}) {1 - result.byte_offload:.1%} "
                )
                theirs = INDEPENDENT_COSTS[name].get(policy.removeprefix("lru,zoning="))
                if policy == "recommended":
                    card.check(title, figure, result.cost <= most, f"at most {most:.1%}")
                elif theirs:
                    agrees = abs(result.cost / theirs - 1) <= AGREEMENT
                    card.check(title, figure, agrees, f"within {AGREEMENT:.0%} of {theirs:.1%}")
                else:
                    card.note(title, figure)


if __name__ == "__main__":
    main()
