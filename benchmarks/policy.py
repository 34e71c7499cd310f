"""The recommended preset against its targets and its best rivals.

`python -m benchmarks.policy LOG` also replays an access log on 5 servers of 200 slots.
"""

import math
import sys
from typing import Any, NamedTuple

from benchmarks.harness import Scorecard
from benchmarks.rivals import CACHES, LOSS_DRIVEN, RUNS, STATIC, Entrant, contest
from cdn_core.terminal.console import share


class Case(NamedTuple):
    title: str
    scenario: str
    timing: tuple[int, int] | None
    """The warm-up and the duration, in mean services. None leaves them to the log."""
    most: float = math.inf
    """The target: the largest share that the origin may be left with."""
    settings: dict[str, Any] = {}  # noqa: RUF012 - never changed


def slots(servers: int, slots: int, contents: int, zipf: float, load: float) -> dict[str, Any]:
    cluster = {"cluster.servers": servers, "cluster.slots": slots}
    return cluster | {"catalog.contents": contents, "traffic.zipf": zipf, "traffic.load": load}


DRIFT = {"traffic.drift.time": 200}
ON_FLEETS = {"homes": 0.008, "homes-roomy": 0.004, "racks": 0.31, "mixed": 0.09}
CASES = (
    Case("120×15, drift", "demo", (2000, 5000), settings=slots(120, 15, 3000, 1, 0.3) | DRIFT),
    Case("60×50", "demo", (2000, 5000), settings=slots(60, 50, 2500, 0.7, 0.3)),
    Case(
        "150×8, drift, slow copies",
        "demo",
        (2000, 5000),
        settings=slots(150, 8, 400, 0.9, 0.75) | DRIFT | {"cluster.copy_time": 10},
    ),
    Case("long-tail", "long-tail", (2000, 5000), 0.41),
    *(Case(name, name, (3125, 1560), most) for name, most in ON_FLEETS.items()),
    Case("paper-zipf-0.8", "paper-zipf-0.8", (15_000, 15_000), 1e-5),
    Case("paper-zipf-1.2", "paper-zipf-1.2", (15_000, 15_000), 1e-5),
)


def figure(entrant: Entrant) -> str:
    low, high = map(share, entrant.interval)
    return f"{share(entrant.share)} ({low} to {high}) "


def run_case(card: Scorecard, case: Case) -> None:
    """Run one case, and put the preset's figures and its rivals' on the scorecard."""
    is_fleet = case.scenario in ON_FLEETS
    online = [(*CACHES, "hashing-storage")] if is_fleet else [CACHES, LOSS_DRIVEN]
    timing = dict(zip(("warmup", "duration"), case.timing, strict=True)) if case.timing else {}
    held = contest(case.scenario, case.settings, [*online, STATIC], **timing)
    ours, (*rivals, static) = held.ours, held.best
    if case.most < 1:
        card.check(case.title, figure(ours), ours.share <= case.most, f"at most {share(case.most)}")
    else:
        card.note(case.title, figure(ours))
    card.at_most("  its peer copies", ours.peer_share, 0.01)
    for rival in rivals:
        card.check(f"  {rival.policy}", figure(rival), not held.is_lost_to(rival), "within 3%")
    card.note(f"  {static.policy}", figure(static))
    if is_fleet:
        card.note("  the bound", share(1 - ours.result.byte_offload_bound))


def main() -> None:
    replay = {"cluster.servers": 5, "cluster.slots": 200, "traffic.load": 0.05}
    logs = [
        Case(log, "demo", None, settings=replay | {"traffic.trace": log}) for log in sys.argv[1:]
    ]
    with Scorecard(f"The origin's share, with 95% intervals from {RUNS} runs") as card:
        for case in (*logs, *CASES):
            run_case(card, case)


if __name__ == "__main__":
    main()
