"""The recommended preset against the best other online policy, over a grid. It writes its table."""

import itertools
from pathlib import Path
from typing import Any, NamedTuple

import edgecdn
from benchmarks.harness import Scorecard
from edgecdn.studies.intervals import half_width

PAGE = Path(__file__).parents[1] / "docs" / "policy-grid.md"
SIZES = ((200, 60, 6), (400, 500, 10), (200, 4000, 10))
LOADS = (0.5, 0.9, 1.2)
ZIPFS = (0.6, 1.0, 1.4)
TRAFFIC = ("steady", "drift", "releases", "flash", "daily")
RIVALS = (
    *("lru", "lfu", "hashing", "myopic", "random", "random-virtual", "lrl", "lrl-virtual"),
    *("lfl", "lfl-virtual", "lrl-peer"),
)
TIMING: dict[str, Any] = {"warmup": 500, "duration": 1000}
RUNS = 4

INTRODUCTION = f"""\
# The recommended preset, case by case

`python -m benchmarks.grid` writes this page. Each cell gives the origin load of `recommended`, then
that of the best other online policy, with its name. All start from the proportional placement, warm
up for {TIMING["warmup"]} mean services and are measured for {TIMING["duration"]:,}.

One run picks the best of {", ".join(RIVALS)}. Then {RUNS} runs on another seed compare it with the
preset on the same requests. **Bold** marks a case that the preset loses, and ≈ a case in which the
95% interval of the paired difference includes zero. The changes in popularity have their
[default settings](scenarios.md). Sizes are servers × slots / contents.
"""


class Case(NamedTuple):
    ours: float
    theirs: float
    rival: str
    margin: float

    @property
    def is_lost(self) -> bool:
        return self.ours - self.theirs > self.margin

    @property
    def is_won(self) -> bool:
        return self.theirs - self.ours > self.margin

    def __str__(self) -> str:
        ours, theirs = (f"{x:.2%}" if x >= 1e-3 else f"{x:.1e}" if x else "0" for x in self[:2])
        sign = ">" if self.is_lost else "<" if self.is_won else "≈"
        text = f"{ours} {sign} {theirs} {self.rival}"
        return f"**{text}**" if self.is_lost else text


def contest(settings: dict[str, Any]) -> Case:
    heats = edgecdn.load_scenario("demo", settings | {"seed": 11})
    rival = edgecdn.compare(heats, policies=RIVALS, runs=1, **TIMING).rows[0].policy
    final = edgecdn.load_scenario("demo", settings | {"seed": 12})
    rows = edgecdn.compare(final, policies=["recommended", rival], runs=RUNS, **TIMING).rows
    loads = {row.policy: row.result.run_origin_loads for row in rows}
    ours, theirs = loads["recommended"], loads[rival]
    return Case(ours.mean(), theirs.mean(), rival, half_width(ours - theirs))


def table(copy_time: int) -> tuple[list[str], list[Case]]:
    lines, cases = [f"| Size | Load | Zipf | {' | '.join(TRAFFIC)} |", "|---" * 8 + "|"], []
    for (servers, contents, slots), load, zipf in itertools.product(SIZES, LOADS, ZIPFS):
        settings = {"cluster.servers": servers, "cluster.slots": slots, "traffic.load": load}
        settings |= {"catalog.contents": contents, "traffic.zipf": zipf}
        settings |= {"cluster.copy_time": copy_time}
        changes = [{} if name == "steady" else {f"traffic.{name}": {}} for name in TRAFFIC]
        cases += (row := [contest(settings | change) for change in changes])
        cells = f"{servers}×{slots}/{contents}", load, zipf, *row
        lines.append(f"| {' | '.join(map(str, cells))} |")
        print(lines[-1], flush=True)
    return lines, cases


def main() -> None:
    page = [INTRODUCTION]
    with Scorecard("The recommended preset against the best other policy") as card:
        for copy_time, title in enumerate(("Instant copies", "Copies that take one service")):
            lines, cases = table(copy_time)
            won, lost = sum(c.is_won for c in cases), sum(c.is_lost for c in cases)
            ties = len(cases) - won - lost
            page += [f"## {title}\n", f"It wins {won}, ties {ties} and loses {lost}.\n", *lines, ""]
            card.at_most(f"{title}: cases lost of {len(cases)}", lost, 0)
        PAGE.write_text("\n".join(page), encoding="utf-8")


if __name__ == "__main__":
    main()
