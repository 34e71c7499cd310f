"""Run many fault schedules, or replay one. docs/fault-schedules.md describes them."""

import argparse
import gc
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from benchmarks.harness import Scorecard
from tests.schedules.schedule import run

_MOST_SHOWN, _WARM_UP = 10, 100


def play(seeds: range) -> tuple[list[str], Counter[str], float]:
    """Return the failures, how many schedules reached each situation, and the processor time."""
    failures, reached, began = [], Counter[str](), time.process_time()
    for number, seed in enumerate(seeds):
        if number == _WARM_UP:
            gc.collect()
            gc.freeze()  # Otherwise each full collection would go through all of Numba.
            gc.set_threshold(50_000)
        outcome = run(seed)
        reached.update(name for name, count in outcome.reached.items() if count)
        if outcome.violation:
            failures.append(str(outcome))
            if len(failures) <= _MOST_SHOWN:
                print(outcome, flush=True)
    return failures, reached, time.process_time() - began


def replay(seed: int) -> None:
    outcome = run(seed, trace := list[str]())
    print(*trace, outcome.violation or "no invariant was broken", sep="\n")
    sys.exit(outcome.violation is not None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--replay", type=int, metavar="SEED", help="print one schedule's trace")
    asked = parser.parse_args()
    if min(asked.count, asked.processes) < 1 or min(asked.first_seed, asked.replay or 0) < 0:
        parser.error("--count and --processes start at 1, and seeds at 0")
    if asked.replay is not None:
        replay(asked.replay)
    seeds = range(asked.first_seed, asked.first_seed + asked.count)
    shares = [seeds[i :: asked.processes] for i in range(asked.processes)]
    with (
        Scorecard(f"Fault schedules, seeds {seeds[0]:,} to {seeds[-1]:,}") as card,
        ProcessPoolExecutor(asked.processes) as pool,
    ):
        failures, reached, seconds = zip(*pool.map(play, shares), strict=True)
        for name, count in sorted(sum(reached, Counter[str]()).items()):
            card.note(f"schedules with {name}", f"{count:,}")
        card.note("processor seconds", f"{sum(seconds):,.0f}")
        card.at_most("schedules that broke an invariant", sum(map(len, failures)), 0)


if __name__ == "__main__":
    main()
