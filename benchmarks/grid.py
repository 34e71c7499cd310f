"""The recommended preset against its best rivals, over a grid. It writes its table."""

import itertools
from pathlib import Path
from typing import Any

from benchmarks.harness import Scorecard
from benchmarks.rivals import CACHES, LOSS_DRIVEN, RUNS, STATIC, TOLERANCE, Contest, contest

PAGE = Path(__file__).parents[1] / "docs" / "policy-grid.md"
SIZES = ((200, 60, 6), (400, 500, 10), (200, 4000, 10))
LOADS = (0.5, 0.9, 1.2)
ZIPFS = (0.6, 1.0, 1.4)
TRAFFIC = ("steady", "drift", "releases", "flash", "daily")
TIMING: dict[str, Any] = {"warmup": 500, "duration": 1000}
SIGNS = {1: "<", 0: "≈", -1: ">"}

INTRODUCTION = f"""\
# The recommended preset, case by case

`python -m benchmarks.grid` writes this page, by [one method](benchmarks.md#policies). Each cell
gives the origin load of `recommended`, then that of the best other online policy with its name, and
in brackets that of the best static placement. The online policies start from the proportional
placement, warm up for {TIMING["warmup"]} mean services and are measured for {TIMING["duration"]:,}.

≈ marks a case in which the 95% interval of the paired difference over {RUNS} runs includes zero.
**Bold** marks one in which the preset is behind beyond that, and by more than {TOLERANCE:.0%}. The
changes in popularity have their [default settings](scenarios.md). Sizes are servers × slots /
contents.
"""


def cell(held: Contest) -> str:
    rival, static = held.best
    ours, theirs, oracle = (
        f"{x:.2%}" if x >= 1e-3 else f"{x:.1e}" if x else "0"
        for x in (held.ours.share, rival.share, static.share)
    )
    name = rival.policy.replace(",copy_source=", " ")
    text = f"{ours} {SIGNS[held.lead_over(rival)]} {theirs} {name}"
    return f"**{text}** ({oracle})" if held.is_lost_to(rival) else f"{text} ({oracle})"


def score(contests: list[Contest], field: int) -> str:
    leads = [held.lead_over(held.best[field]) for held in contests]
    return f"wins {leads.count(1)}, ties {leads.count(0)} and trails in {leads.count(-1)}"


def table(copy_time: int) -> tuple[list[str], list[Contest]]:
    lines, contests = [f"| Size | Load | Zipf | {' | '.join(TRAFFIC)} |", "|---" * 8 + "|"], []
    fields = (*CACHES, *LOSS_DRIVEN), STATIC
    for (servers, contents, slots), load, zipf in itertools.product(SIZES, LOADS, ZIPFS):
        settings = {"cluster.servers": servers, "cluster.slots": slots, "traffic.load": load}
        settings |= {"catalog.contents": contents, "traffic.zipf": zipf}
        settings |= {"cluster.copy_time": copy_time}
        changes = [{} if name == "steady" else {f"traffic.{name}": {}} for name in TRAFFIC]
        contests += (row := [contest("demo", settings | c, fields, **TIMING) for c in changes])
        cells = f"{servers}×{slots}/{contents}", load, zipf, *map(cell, row)
        lines.append(f"| {' | '.join(map(str, cells))} |")
        print(lines[-1], flush=True)
    return lines, contests


def main() -> None:
    page = [INTRODUCTION]
    with Scorecard("The recommended preset against the best other policy") as card:
        for copy_time, title in enumerate(("Instant copies", "Copies that take one service")):
            lines, contests = table(copy_time)
            summary = (
                f"Against the online policies it {score(contests, 0)}. Against the static"
                f" placement it {score(contests, 1)}.\n"
            )
            page += [f"## {title}\n", summary, *lines, ""]
            lost = sum(held.is_lost_to(held.best[0]) for held in contests)
            card.at_most(f"{title}: cases lost of {len(contests)}", lost, 0)
        PAGE.write_text("\n".join(page), encoding="utf-8")


if __name__ == "__main__":
    main()
