"""The paper's 2,000 servers, live."""

import edgecdn
from benchmarks.harness import Scorecard
from benchmarks.live import measure


def main() -> None:
    scenario = edgecdn.load_scenario("paper-zipf-0.8", {"traffic.service_seconds": 4})
    with Scorecard("paper-zipf-0.8 for five minutes, at a mean service of 4 s") as card:
        measure(card, scenario, 300, 0.01)


if __name__ == "__main__":
    main()
