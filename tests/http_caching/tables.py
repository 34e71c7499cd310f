"""A notation for the tables of caching rules, in which every row names its source."""

from email.utils import formatdate

import pytest

NOW = 1_700_000_000
OURS = "edgecdn"
"""The source of a row where the RFCs leave the choice to the cache, or where ours is stricter."""


def fields(text):
    """Read header fields that are written as `name: value | name: value`."""
    return [tuple(line.split(": ", 1)) for line in text.split(" | ") if line]


def date(seconds_from_now):
    return formatdate(NOW + seconds_from_now, usegmt=True)


def table(names, *rows):
    """Parametrize a test. A row's first cell is its source, such as `9111 4.2.1` for an RFC."""
    cases = [pytest.param(*row, id=f"{source}: {row[0]!r:.60}") for source, *row in rows]
    return pytest.mark.parametrize(names.split(), cases)
