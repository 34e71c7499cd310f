"""The recommended preset against its targets, from a proportional start."""

import edgecdn
from benchmarks.harness import Scorecard
from cdn_core.scenario.policy import Policy
from cdn_core.terminal.console import share
from edgecdn.studies.policies import policy_overrides

RUNS = 4
CASES = (
    # Scenario, start, warm-up, duration, and the most origin load allowed.
    ("paper-zipf-0.8", "proportional", 15_000, 15_000, 3e-5),
    ("paper-zipf-1.2", "proportional", 15_000, 15_000, 3e-5),
    ("long-tail", "proportional", 2000, 5000, 0.41),
    ("long-tail", "empty", 2000, 5000, 0.41),
)


def main() -> None:
    with Scorecard(f"Origin load, with 95% intervals from {RUNS} runs") as card:
        for name, start, warmup, duration, target in CASES:
            for policy in ("lrl-virtual", "recommended"):
                scenario = edgecdn.load_scenario(
                    name, policy_overrides(policy, Policy(placement=start))
                )
                result = edgecdn.simulate(scenario, warmup=warmup, duration=duration, runs=RUNS)
                low, high = result.origin_load_interval
                title = f"{name}, {start}, {policy}"
                figure = f"{share(result.origin_load)} ({share(low)} to {share(high)}) "
                if policy == "recommended":
                    card.check(title, figure, high <= target, f"at most {share(target)}")
                    card.at_most(
                        "  peer copies a request", result.peer_copies / result.requests, 0.01
                    )
                else:
                    card.note(title, figure)


if __name__ == "__main__":
    main()
