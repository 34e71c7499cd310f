"""The manual and the README agree with the code, down to the numbers in their examples."""

import doctest
import re
import shlex

import pytest
from typer.testing import CliRunner

import edgecdn
from cdn_core.terminal.console import out
from edgecdn.cli import app
from tests.docs.generating import (
    DOCS,
    ROOT,
    SESSION,
    in_a_shell,
    with_fresh_output,
    with_fresh_parts,
)

README = ROOT / "README.md"
PAGES = [README, *sorted(DOCS.glob("*.md"))]


def each_page_with(pattern):
    pages = [page for page in PAGES if re.search(pattern, page.read_text())]
    assert pages
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def in_this_process(line, commands):
    """Call `edgecdn` directly, which saves loading the libraries and the engine each time."""
    if not re.fullmatch(r"edgecdn [^|&;<>$*]*", line):
        return in_a_shell(line, commands)
    done = CliRunner().invoke(app, shlex.split(line)[1:], catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    return [re.sub(r"\x1b\[[\d;]*m", "", text) for text in (done.stdout, done.stderr)]


def anchors(page):
    """Return the anchors that GitHub gives a page's headings."""
    prose = re.sub(r"(?s)```.*?```", "", page.read_text())
    headings = re.findall(r"(?m)^#+ (.*)", prose)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_references_match_the_code():
    for page in PAGES:
        text = page.read_text()
        assert text == with_fresh_parts(text), f"make docs renews {page.name}"


def test_links_lead_to_a_file_and_to_a_heading_in_it():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            assert not anchor or anchor in anchors(target), (page.name, file, anchor)


def test_the_readme_lists_every_page():
    listed = README.read_text()
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in listed] == []


def test_every_shown_prompt_is_one_that_the_tests_run():
    """Only a `console` block is run, and only the command on its first line."""
    for page in PAGES:
        text = page.read_text()
        run = [found[2] for found in SESSION.finditer(text)]
        assert re.findall(r"(?m)^\s*\$ (.*)", text) == run, page.name


@each_page_with(SESSION)
def test_shown_commands_print_exactly_what_is_shown(page, monkeypatch):
    monkeypatch.setattr(out, "width", 500)  # As in a pipe, even if pytest has a terminal.
    text = page.read_text()
    assert with_fresh_output(text, run=in_this_process) == text, f"make docs renews {page.name}"


@each_page_with(r"(?m)^>>> ")
def test_the_python_examples_hold(page):
    result = doctest.testfile(str(page), module_relative=False, encoding="utf-8")
    assert result.failed == 0 < result.attempted


def test_the_example_scenarios_load(tmp_path):
    examples = re.findall(r"(?s)```toml\n(.*?)```", (DOCS / "scenarios.md").read_text())
    for name, text in zip(("slots", "fleet"), examples, strict=True):
        (tmp_path / name).write_text(text)
    assert edgecdn.load_scenario(tmp_path / "slots").traffic.flash
    fleet, homes = edgecdn.load_scenario(tmp_path / "fleet"), edgecdn.load_scenario("homes")
    # The page says that the built-in fleets have this example's sizes, load and stream rate.
    assert (fleet.groups, fleet.catalog) == (homes.groups, homes.catalog)
    assert (fleet.traffic.load, fleet.streams) == (homes.traffic.load, homes.streams)
