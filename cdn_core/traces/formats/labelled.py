"""Reads lines in which every field has a label: logfmt's `key=value`, and LTSV's `key:value`."""

import re
from collections.abc import Mapping, Sequence

import polars as pl

from cdn_core.scenario.log_options import LogOptions
from cdn_core.traces.block import Block
from cdn_core.traces.formats.layout import QUOTED
from cdn_core.traces.roles.assignment import assign_roles, by_role, describe

_KEY = r"[A-Za-z_@][\w.@-]*"
_LOGFMT_VALUE = rf"{QUOTED}|\[[^\]]*\]|\S*"
_PAIRS = {  # brandur.org/logfmt and ltsv.org
    "logfmt": re.compile(rf"(?:^|\s)({_KEY})=({_LOGFMT_VALUE})"),
    "ltsv": re.compile(rf"(?:^|\t)({_KEY}):(?!//)([^\t]*)"),
}
_PREFIX = "prefix time"
_PREFIX_TIME = r"^(?:[^=]*? )?([0-9]{4}[-/][0-9]{2}[-/][0-9]{2}[T ][0-9:.]+(?:Z|[+-][0-9:]+)?) "


def labelled_format(sample: Sequence[str]) -> str | None:
    """Return `logfmt` or `ltsv` if such fields make up most of each line, and otherwise None."""
    for format, pairs in reversed(_PAIRS.items()):
        fitting = 0
        for line in sample:
            rest, count = pairs.subn("", line)
            fitting += count >= 2 and '"' not in rest and len(rest.split()) <= 2 * count - 2
        if fitting > len(sample) / 2:
            return format
    return None


class Labelled:
    def __init__(self, format: str, sample: Sequence[str], options: LogOptions) -> None:
        self.format = format
        rows = [dict(reversed(_PAIRS[format].findall(line))) for line in sample]
        keys = dict.fromkeys(key for row in rows for key in reversed(row))
        values = {key: [row.get(key, "").strip('"[] ') for row in rows] for key in keys}
        stamps = [re.match(_PREFIX_TIME, line) for line in sample]
        if any(stamps):
            values[_PREFIX] = [stamp[1] if stamp else "" for stamp in stamps]
        self._roles, self.timing = assign_roles(values, options)
        self._cells = {name: self._cell(name) for name in values}
        self.columns: Mapping[str, str] = describe(self._roles)

    def records(self, block: Block) -> pl.DataFrame:
        lines = block.lines.filter(~block.lines.str.starts_with("#"))
        return pl.DataFrame({"line": lines}).select(by_role(self._roles, self._cells))

    def _cell(self, name: str) -> pl.Expr:
        key = pl.escape_regex(name)
        if name == _PREFIX:
            pattern = _PREFIX_TIME
        elif self.format == "ltsv":
            pattern = rf"(?:^|\t){key}:([^\t]*)"
        else:  # What looks like a label inside quotes is not one.
            pattern = rf'^(?:(?:[^"]|{QUOTED})*?\s)??{key}=({_LOGFMT_VALUE})'
        return pl.col("line").str.extract(pattern).str.strip_chars('"[] ')
