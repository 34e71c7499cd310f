import doctest
import re

import pytest

from tests.docs.generating import DOCS, ROOT, SESSION, shape, with_fresh_output, with_fresh_parts

PAGES = sorted(DOCS.glob("*.md"))


def test_the_references_match_the_code():
    for page in PAGES:
        assert page.read_text() == with_fresh_parts(page.read_text()), (
            f"make docs renews {page.name}"
        )


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    for page in (ROOT / "README.md", *PAGES):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
    assert all(f"docs/{page.name}" in (ROOT / "README.md").read_text() for page in PAGES)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if SESSION.search(p.read_text())], ids=lambda p: p.name
)
def test_shown_commands_run_and_print_what_is_shown(page):
    assert shape(with_fresh_output(page.read_text())) == shape(page.read_text())


def test_the_python_examples_hold():
    result = doctest.testfile(str(DOCS / "python.md"), module_relative=False)
    assert result.failed == 0 < result.attempted
