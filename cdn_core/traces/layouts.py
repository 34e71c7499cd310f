"""What all text formats have in common, and the ones that a pattern describes."""

import re
from collections.abc import Mapping, Sequence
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
    columns: Mapping[str, str] = {}

    def __init__(self, format: str, pattern: str, *derived: pl.Expr) -> None:
        self.format, self._pattern, self._derived = format, pattern, derived

    def fits(self, sample: Sequence[str]) -> bool:
        matches = pl.Series(sample, dtype=pl.String).str.contains(self._pattern)
        return bool(matches.sum() >= max(len(sample) / 3, 1))

    def records(self, lines: pl.Series) -> pl.DataFrame:
        lines = lines.filter(~lines.str.starts_with("#"))
        return lines.str.extract_groups(self._pattern).struct.unnest().with_columns(self._derived)


_NUMBER = r"[0-9]+(?:[.,][0-9]+)?(?:[eE]\+?[0-9]+)?"

CLF = Patterned(
    "clf",
    r'\[(?<time>[0-9][^\]\["]{15,40})\] +'
    r'"(?:(?<method>[A-Za-z]+) +)?(?<id>(?:[^"\\]|\\.)*)" +'
    r"(?<status>[0-9]{3}|-) +(?<size>[0-9]+|-)",
    pl.col("id").str.replace(r"(?i) +HTTP/[0-9.]+$", ""),
)
SQUID = Patterned(
    "squid",
    rf"^\s*(?<time>{_NUMBER})\s+(?<taken>-?[0-9]+)\s+\S+\s+[A-Za-z_]+/(?<status>[0-9]{{3}})\s+"
    r"(?<size>[0-9]+)\s+(?<method>\S+)\s+(?<id>\S+)\s",
    pl.col("taken").cast(pl.Float64, strict=False) / 1000,
)
TIME_ID_SIZE = Patterned(
    "time-id-size", rf"^\s*(?<time>{_NUMBER})[ \t]+(?<id>\S+)[ \t]+(?<size>[0-9]+)(?:\s|$)"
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
