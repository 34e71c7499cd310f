"""The demo scenario live, beside the range that the simulator gives for runs of that length."""

import numpy as np

import edgecdn
from benchmarks.clusters import drive, started
from benchmarks.harness import Scorecard
from cdn_core.scenario.policy import Policy
from cdn_core.scenario.schema import Scenario
from cdn_core.terminal.console import share
from edgecdn.studies.policies import policy_overrides

SIMULATED_RUNS = 200


def measure(card: Scorecard, scenario: Scenario, seconds: int, hold_excess: float) -> float:
    duration = seconds / scenario.traffic.service_seconds
    simulated = edgecdn.simulate(scenario, warmup=0, duration=duration, runs=SIMULATED_RUNS)
    low, high = np.quantile(simulated.run_inefficiencies, [0.005, 0.995])
    with started(scenario) as cluster:
        report, samples, requests = drive(cluster, seconds)
        stats = cluster.call("/api/v1/stats")
        center = cluster.call("/api/v1/stats", url=cluster.data_center_url)
    lost = float(stats["inefficiency"])
    card.check("  inefficiency", share(lost), low <= lost <= high, f"{share(low)} to {share(high)}")
    card.at_most(
        "  errors, corrupt bodies and warnings",
        report["errors"] + report["corrupt"] + len(report["warnings"]),
        0,
    )
    for warning in report["warnings"]:
        card.note("  loadgen warns", warning)
    agree = (
        report["sent"] == stats["requests"]
        and report["data_center"] == stats["losses"] == center["losses"]
    )
    card.check(
        "  requests and losses, by all who count them",
        f"{report['sent']:,}, {center['losses']:,}",
        agree,
        "equal",
    )
    excess = stats["mean_hold_seconds"] / stats["mean_service_seconds"] - 1
    card.at_most("  hold time beyond the service time, %", 100 * excess, 100 * hold_excess)
    card.at_most(
        "  MB in all processes, at the peak", max(s.megabytes.total() for s in samples), 2000
    )
    costs = samples[-1].cpu_seconds - samples[0].cpu_seconds
    card.note(
        "  µs of CPU a request",
        ", ".join(f"{k} {1e6 * v / requests:.0f}" for k, v in costs.items()),
    )
    card.note(
        "  MB at the end", ", ".join(f"{k} {v:.0f}" for k, v in samples[-1].megabytes.items())
    )
    return lost


def main() -> None:
    with Scorecard("The demo scenario for 60 s") as card:
        lost = {}
        for policy in ("static", "lrl-virtual", "recommended"):
            card.note(policy, "")
            scenario = edgecdn.load_scenario("demo", policy_overrides(policy, Policy()))
            lost[policy] = measure(card, scenario, 60, 0.02)
        card.at_most("recommended / the default", lost["recommended"] / lost["lrl-virtual"], 1)


if __name__ == "__main__":
    main()
