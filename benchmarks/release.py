"""The paper's scenarios, beside an earlier commit: `python -m benchmarks.release [COMMIT]`."""

import contextlib
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import Scorecard, pin_to_core
from tests.compatibility.record import unpack

RELEASE = "d7363a5"
ROUNDS = 15
LRL = {"policy.eviction": "lrl", "policy.virtual_losses": True}
CASES = {
    "paper-classes": ("paper-classes", {}, 3e6),
    "paper-zipf-0.8": ("paper-zipf-0.8", {}, 4e6),
    "paper-zipf-1.2": ("paper-zipf-1.2", {}, 4e6),
    "paper-zipf-0.8, optimal": ("paper-zipf-0.8", {"policy.placement": "optimal"}, 4e6),
    "paper-zipf-0.8, LRL": ("paper-zipf-0.8", LRL, 4e6),
    "paper-zipf-0.8, recommended": ("paper-zipf-0.8", {"policy.preset": "recommended"}, 1e6),
}
WORKER = """
import ast, sys, time, edgecdn
for name, overrides, requests in map(ast.literal_eval, sys.stdin):
    scenario, began = edgecdn.load_scenario(name, overrides), time.process_time()
    duration = requests / scenario.traffic.load / scenario.cluster.servers
    edgecdn.simulate(scenario, warmup=0, duration=duration, runs=1)
    print(time.process_time() - began, flush=True)
"""


def seconds(worker: subprocess.Popen[str], case: object) -> float:
    assert worker.stdin and worker.stdout
    print(case, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def main() -> None:
    pin_to_core()
    commit = sys.argv[1] if len(sys.argv) > 1 else RELEASE
    with contextlib.ExitStack() as stack:
        unpack(commit, earlier := Path(stack.enter_context(tempfile.TemporaryDirectory())))
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        workers = [
            stack.enter_context(subprocess.Popen([sys.executable, "-c", WORKER], cwd=root, **pipes))
            for root in (Path(__file__).parents[1], earlier)
        ]
        card = stack.enter_context(Scorecard(f"Processor time, over that of {commit}"))
        for title, case in CASES.items():
            rounds = [[seconds(worker, case) for worker in workers] for _ in range(ROUNDS)]
            ratios = sorted(ours / theirs for ours, theirs in rounds)
            card.at_most(title, ratios[ROUNDS // 2], 1.1)


if __name__ == "__main__":
    main()
