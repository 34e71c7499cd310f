"""Finds a duration or a cache status that an operator has added to lines of Common Log Format.

These fields are extracted apart from the others, so that a line which lacks them is still a request
and a standard line keeps its fast path.
"""

from collections import Counter
from collections.abc import Iterable, Mapping

import polars as pl

from cdn_core.scenario.log_options import LogOptions
from cdn_core.traces.durations import Timing
from cdn_core.traces.formats.layout import QUOTED
from cdn_core.traces.roles.duration_columns import timed
from cdn_core.traces.roles.guessing import cache_status_columns
from cdn_core.traces.roles.values import Sample

ADDED_ROLES = ("duration", "other_time", "cache_status")

_WRAPPING = '"[],'


def added_roles(
    fields: Sample, labels: Mapping[str, str], roles: Mapping[str, str], options: LogOptions
) -> tuple[dict[str, str], Timing]:
    """Find the fields with the duration and the cache status, by their labels or their values."""
    name_of = {number: number for number in fields} | dict(labels)
    sample = {name_of[number]: found for number, found in fields.items()}
    named: dict[str, list[str]] = {role: [] for role in options.roles_turned_off}
    named |= {role: [name_of[number]] for role, number in roles.items()}
    if "cache_status" not in named:
        free = {name: found for name, found in sample.items() if [name] not in named.values()}
        named["cache_status"] = cache_status_columns(free)
    named, timing = timed(sample, named, options)
    number_of = {name: number for number, name in name_of.items()}
    return {role: number_of[named[role][0]] for role in ADDED_ROLES if named.get(role)}, timing


def after_label(label: str) -> pl.Expr:
    pattern = rf"[\s\[]{pl.escape_regex(label)}[= ]({QUOTED}|[^\s\]]*)"
    return pl.col("line").str.extract(pattern).str.strip_chars(_WRAPPING)


def at_place(examples: Iterable[tuple[str, int]]) -> pl.Expr:
    """Extract the field that starts at the given offset in each of these lines.

    It is found by counting the quotes before it and then the words, which is several times faster
    than a pattern for all the fields before it.
    """
    (quotes, word), _ = Counter(_place(*example) for example in examples).most_common(1)[0]
    line = pl.col("line").str.replace_all('\\"', "", literal=True)
    part = line.str.splitn('"', quotes + 2).struct[quotes]
    if word is not None:
        part = part.str.extract_all(r"\S+").list.get(word, null_on_oob=True)
    return part.str.strip_chars(_WRAPPING)


def _place(line: str, start: int) -> tuple[int, int | None]:
    """Return the number of quotes before a field, and its place among the words that follow them.

    Before the first quote, words are counted from the right, since the clients may be a list.
    """
    *earlier, before = line[:start].replace('\\"', "").split('"')
    if line[start] == '"':
        return len(earlier) + 1, None
    if not earlier:
        return 0, -len(line[start:].partition('"')[0].split())
    return len(earlier), len(before.split())
