"""What all text formats have in common, and the ones that a pattern describes."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import polars as pl

from cdn_core.traces.columns import Roles


class Layout(Protocol):
    format: str
    columns: Mapping[str, str]

    def records(self, lines: pl.Series) -> pl.DataFrame:
        """A row of text for each record. Its time is null if the line is malformed.

        The columns are time and id, and any of size, method, status, and `taken`: the seconds
        from the request to its timestamp. Lines that are not meant as records get no row.
        """


class Patterned:
    """Capturing groups is slow, so lines of the `usual` shape are cut at their separators."""

    columns: Mapping[str, str] = {}

    def __init__(
        self,
        format: str,
        pattern: str,
        usual: str,
        cut: Callable[[pl.LazyFrame], pl.LazyFrame],
        *derived: pl.Expr,
    ) -> None:
        self.format = format
        self._pattern, self._usual, self._cut, self._derived = pattern, usual, cut, derived

    def fits(self, sample: Sequence[str]) -> bool:
        matches = pl.Series(sample, dtype=pl.String).str.contains(self._pattern)
        return bool(matches.sum() >= max(len(sample) / 3, 1))

    def records(self, lines: pl.Series) -> pl.DataFrame:
        frame = pl.DataFrame({"line": lines.filter(~lines.str.starts_with("#"))}).with_row_index()
        is_usual = frame["line"].str.contains(self._usual)
        groups = pl.col("line").str.extract_groups(self._pattern)
        others = frame.filter(~is_usual).with_columns(groups).unnest("line")
        records = self._cut(frame.filter(is_usual).lazy()).select(others.columns).collect()
        if len(others):
            records = pl.concat([records, others]).sort("index")
        return records.drop("index").with_columns(self._derived)


def _split(frame: pl.LazyFrame, column: str, mark: str, names: str) -> pl.LazyFrame:
    parts = pl.col(column).str.splitn(mark, len(names.split())).struct.rename_fields(names.split())
    return frame.with_columns(parts).unnest(column)


def _cut_clf(lines: pl.LazyFrame) -> pl.LazyFrame:
    lines = _split(lines, "line", '] "', "who what")
    lines = _split(lines, "what", " ", "method id protocol status size rest")
    return lines.with_columns(time=pl.col("who").str.tail(26))


def _cut_squid(lines: pl.LazyFrame) -> pl.LazyFrame:
    lines = _split(lines, "line", " ", "time what").with_columns(pl.col("what").str.strip_chars())
    lines = _split(lines, "what", " ", "taken client status size method id rest")
    return lines.with_columns(pl.col("status").str.tail(3))


_NUMBER = r"[0-9]+(?:[.,][0-9]+)?(?:[eE]\+?[0-9]+)?"

CLF = Patterned(
    "clf",
    r'\[(?<time>[0-9][^\]\["]{15,40})\] +"(?:(?<method>[A-Za-z]+) +)?(?<id>(?:[^"\\]|\\.)*?)'
    r'(?i: +HTTP/[0-9.]+)?" +(?<status>[0-9]{3}|-) +(?<size>[0-9]+|-)',
    r'^[^"]*\[[0-9][ -Za-z]{25}\] "[A-Z]+ [^ "]+ HTTP/[0-9.]+" [0-9]{3} (?:[0-9]+|-)(?: |$)',
    _cut_clf,
)
SQUID = Patterned(
    "squid",
    rf"^\s*(?<time>{_NUMBER})\s+(?<taken>-?[0-9]+)\s+\S+\s+[A-Za-z_]+/(?<status>[0-9]{{3}})\s+"
    r"(?<size>[0-9]+)\s+(?<method>\S+)\s+(?<id>\S+)\s",
    r"^[0-9.]+ +[0-9]+ [!-~]+ [A-Z_]+/[0-9]{3} [0-9]+ [A-Z]+ [!-~]+ ",
    _cut_squid,
    pl.col("taken").cast(pl.Float64, strict=False) / 1000,
)
TIME_ID_SIZE = Patterned(
    "time-id-size",
    rf"^\s*(?<time>{_NUMBER})[ \t]+(?<id>\S+)[ \t]+(?<size>[0-9]+)(?:\s|$)",
    r"^[0-9.]+ [!-~]+ [0-9]+(?: |$)",
    lambda lines: _split(lines, "line", " ", "time id size rest"),
)


def by_role(roles: Roles, cells: Mapping[str, pl.Expr]) -> list[pl.Expr]:
    """`cells` has the text of each column. A size's heading may give its unit."""
    joined = {
        role: pl.concat_str([cells[name] for name in names], separator=" ")
        if len(names) > 1
        else cells[names[0]]
        for role, names in roles.items()
    }
    if unit := re.search(r"(?i)(?<![a-z])[kmg]i?b(?![a-z])", "".join(roles.get("size", ()))):
        joined["size"] += f" {unit[0]}"
    return [text.alias(role) for role, text in joined.items()]


def describe(roles: Roles) -> dict[str, str]:
    return {role: "+".join(names) for role, names in roles.items()}
