"""Runs the demo scenario for twenty minutes, and checks that no service leaks memory or files."""

from statistics import median

import edgecdn
from benchmarks.clusters import drive, processes_of, started
from benchmarks.harness import Scorecard

SECONDS = 1200


def main() -> None:
    with started(edgecdn.load_scenario("demo")) as cluster:
        report, samples, _ = drive(cluster.url, processes_of(cluster), SECONDS)
    quarter = len(samples) // 4
    early, late = samples[quarter : 2 * quarter], samples[-quarter:]
    with Scorecard("The last five minutes of a soak, against the second five") as card:
        card.at_most(
            f"errors in {report['sent']:,} requests", report["errors"] + report["corrupt"], 0
        )
        # A connection pool grows to the most that it ever needed, so a little growth is allowed.
        for measure, most in (("megabytes", 1.03), ("descriptors", 1.1)):
            for service in samples[0].megabytes:
                then, now = (
                    median(getattr(s, measure)[service] for s in part) for part in (early, late)
                )
                card.check(
                    f"{service}, {measure}",
                    f"{then:.0f} to {now:.0f}",
                    now <= most * then,
                    f"at most ×{most}",
                )


if __name__ == "__main__":
    main()
