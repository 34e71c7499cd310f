"""The manual and the README agree with the code."""

import doctest
import re

import edgecdn
from tests.docs.generating import DOCS, SESSION, with_fresh_parts
from tests.docs.pages import PAGES, README, each_page_with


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
