"""The seeded figures in the pages about policies are those that the engine gives now.

The benchmarks take too long to repeat whole, so one cheap case stands for each of their tables.
"""

import re
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

import edgecdn
from benchmarks import grid, policy, rivals
from edgecdn.cli import app

ROOT = Path(__file__).parents[2]


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def row(name, first_cells):
    """The cells of the page's first table row that begins with these."""
    line = next(x for x in page(name).splitlines() if x.startswith(f"| {first_cells} |"))
    return [cell.strip() for cell in line.strip("|").split("|")]


EXAMPLES = re.findall(r"```console\n\$ edgecdn (.*)\n((?s:.*?))```", page("custom-policy.md"))


@pytest.mark.parametrize("number", range(2))
def test_the_examples_of_custom_policies_print_the_numbers_shown(number, tmp_path, monkeypatch):
    (tmp_path / "docs").symlink_to(ROOT / "docs")
    rule = re.search(r"```python\n(# spare\.py\n(?s:.*?))```", page("custom-policy.md"))[1]
    (tmp_path / "spare.py").write_text(rule)
    monkeypatch.chdir(tmp_path)
    command, shown = EXAMPLES[number]
    printed = CliRunner().invoke(app, shlex.split(command), env={"COLUMNS": "100"}).stdout
    assert printed.split() == shown.split()


def test_the_grid_has_the_present_introduction_and_figures():
    assert page("policy-grid.md").startswith(grid.INTRODUCTION)
    settings = policy.slots(200, 6, 60, zipf=1.4, load=0.5) | {"traffic.drift": {}}
    fields = (*rivals.CACHES, *rivals.LOSS_DRIVEN), rivals.STATIC
    held = rivals.contest("demo", settings, fields, **grid.TIMING)
    assert row("policy-grid.md", "200×6/60 | 0.5 | 1.4")[4] == grid.cell(held)


def test_the_table_of_policies_has_the_present_figures():
    case = next(case for case in policy.CASES if case.title == "60×50")
    warmup, duration = case.timing
    fields = rivals.CACHES, rivals.LOSS_DRIVEN, rivals.STATIC
    held = rivals.contest(case.scenario, case.settings, fields, warmup=warmup, duration=duration)
    (low, high), (cache, loss_driven, static) = held.ours.interval, held.best
    assert row("benchmarks.md", case.title)[1:] == [
        f"{held.ours.share:.1%} ({100 * low:.1f} to {100 * high:.1f})",
        f"{held.ours.peer_share:.2%}",
        f"{cache.share:.1%}, {cache.policy}",
        f"{loss_driven.share:.1%}",
        f"{static.share:.1%}",
    ]


@pytest.mark.parametrize("zipf", ["0.8", "1.2"])
@pytest.mark.parametrize("placement", ["proportional", "asymptotic", "optimal"])
def test_the_papers_table_has_the_present_predictions(zipf, placement):
    scenario = edgecdn.load_scenario(f"paper-zipf-{zipf}", {"policy.placement": placement})
    shown = row("benchmarks.md", f"`paper-zipf-{zipf}` | {placement}")[-2:]
    found = (edgecdn.predict(scenario, model=model) for model in ("mean-field", "averaged"))
    assert [float(f"{each.inefficiency:.2e}") for each in found] == list(map(float, shown))
