"""What all text formats have in common, and the ones that a pattern describes."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import polars as pl

from cdn_core.traces.block import Block, is_blank
from cdn_core.traces.columns import Roles


class Layout(Protocol):
    format: str
    columns: Mapping[str, str]

    def records(self, block: Block) -> pl.DataFrame:
        """A row of text for each record. Its time is null if the line is malformed.

        The columns are time and id, and any of size, method, status, and `taken`: the seconds
        from the request to its timestamp. Lines that are not meant as records get no row.
        """


class Words(NamedTuple):
    """The usual shape of a line, which is read several times faster than by a pattern."""

    names: str
    is_usual: pl.Expr
    fields: Sequence[pl.Expr] = ()
    padded: bool = False


class Patterned:
    columns: Mapping[str, str] = {}

    def __init__(self, format: str, pattern: str, words: Words, *derived: pl.Expr) -> None:
        self.format, self._pattern, self._words, self._derived = format, pattern, words, derived
        self._roles = re.findall(r"\?<(\w+)>", pattern)

    def fits(self, sample: Sequence[str]) -> bool:
        matches = pl.Series(sample, dtype=pl.String).str.contains(self._pattern)
        return bool(matches.sum() >= max(len(sample) / 3, 1))

    def records(self, block: Block) -> pl.DataFrame:
        words = block.words(self._words.names, padded=self._words.padded)
        is_usual = words.select(self._words.is_usual.fill_null(False)).to_series()
        records = words.with_columns(self._words.fields).select(self._roles)
        if not is_usual.all():
            lines = block.all_lines.filter(~is_usual)
            others = lines.str.extract_groups(self._pattern).struct.unnest()
            others = others.with_columns(index=(~is_usual).arg_true())
            parts = (
                records.with_row_index().filter(is_usual),
                others.filter(~is_blank(lines) & ~lines.str.starts_with("#")),
            )
            records = pl.concat(parts, how="diagonal").sort("index").drop("index")
        return records.with_columns(self._derived)


def _is_number(name: str) -> pl.Expr:
    return pl.col(name).cast(pl.Float64, strict=False).is_not_null()


_NUMBER = r"[0-9]+(?:[.,][0-9]+)?(?:[eE]\+?[0-9]+)?"

CLF = Patterned(
    "clf",
    r'\[(?<time>[0-9][^\]\["]{15,40})\] +"(?:(?<method>[A-Za-z]+) +)?(?<id>(?:[^"\\]|\\.)*?)'
    r'(?i: +HTTP/[0-9.]+)?" +(?<status>[0-9]{3}|-) +(?<size>[0-9]+|-)',
    Words(
        "host identity user time zone method id protocol status size",
        ~pl.col("host").str.starts_with("#")
        & pl.col("time").str.starts_with("[")
        & pl.col("method").str.starts_with('"')
        & pl.col("protocol").str.ends_with('"')
        & (pl.col("status").str.len_bytes() == 3)
        & pl.col("size").is_not_null(),
        [
            pl.col("time").str.strip_prefix("[") + " " + pl.col("zone").str.strip_suffix("]"),
            pl.col("method").str.strip_prefix('"'),
        ],
    ),
)
SQUID = Patterned(
    "squid",
    rf"^\s*(?<time>{_NUMBER})\s+(?<taken>-?[0-9]+)\s+\S+\s+[A-Za-z_]+/(?<status>[0-9]{{3}})\s+"
    r"(?<size>[0-9]+)\s+(?<method>\S+)\s+(?<id>\S+)\s",
    Words(
        "time taken client status size method id user",
        _is_number("time")
        & _is_number("taken")
        & _is_number("size")
        & pl.col("user").is_not_null(),
        [pl.col("status").str.tail(3)],
        padded=True,
    ),
    pl.col("taken").cast(pl.Float64, strict=False) / 1000,
)
TIME_ID_SIZE = Patterned(
    "time-id-size",
    rf"^\s*(?<time>{_NUMBER})[ \t]+(?<id>\S+)[ \t]+(?<size>[0-9]+)(?:\s|$)",
    Words("time id size", _is_number("time") & pl.col("id").is_not_null() & _is_number("size")),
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
