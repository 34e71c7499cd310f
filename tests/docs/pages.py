"""The pages of the manual, with the README."""

import re

import pytest

from tests.docs.generating import DOCS, ROOT

README = ROOT / "README.md"
PAGES = [README, *sorted(DOCS.glob("*.md"))]


def each_page_with(pattern):
    pages = [page for page in PAGES if re.search(pattern, page.read_text())]
    assert pages
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)
