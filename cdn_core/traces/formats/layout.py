"""The `Layout` interface of all text formats, and its implementation by a regular expression."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import polars as pl

from cdn_core.traces.block import Block, is_blank
from cdn_core.traces.durations import Timing

QUOTED = r'"(?:[^"\\]|\\.)*"'
REQUEST = r'"(?:(?<method>[A-Za-z]+) +)?(?<id>(?:[^"\\]|\\.)*?)(?i: +HTTP/[0-9.]+)?"'


class Description(Protocol):
    """How one file is being read."""

    format: str

    @property
    def columns(self) -> Mapping[str, str]:
        """The name of the column for each role. It is empty if the format fixes the columns."""

    @property
    def timing(self) -> Timing:
        """What the durations and the timestamps mean in the records that were returned last."""


class Layout(Description, Protocol):
    """Splits the lines of one file into fields. It is given the file's blocks in order."""

    def records(self, block: Block) -> pl.DataFrame:
        """Return a row of text for each record. The time is null if the line is malformed.

        Lines that are not meant as records, such as comments, get no row. The columns are named
        for their roles: always time and id, and any of method, status, host, query and these:

        size         the bytes sent
        object_size  the content's whole size, or a Content-Range
        length       the bytes that were to be sent
        range        a Range, a Content-Range, or the offset of the first byte
        range_end    the offset of the last byte that was to be sent
        duration     how long the whole response took, in the unit of `timing`
        other_time   the timestamp of the response's end if `time` is its start, or the reverse
        cache_status how the log's own cache handled the request
        client       the viewer's address, perhaps with a port or in a list
        repeats      how many requests the record stands for
        """


class LayoutWrapper:
    """The base of a layout that adds a step to `inner`, and has its description as that changes."""

    def __init__(self, inner: Layout) -> None:
        self.inner, self.format = inner, inner.format

    @property
    def columns(self) -> Mapping[str, str]:
        return self.inner.columns

    @property
    def timing(self) -> Timing:
        return self.inner.timing


class FastPath(NamedTuple):
    """Reads a line of the usual shape by splitting it at spaces, which is faster than a pattern.

    `names` names the words, `is_usual` tells which lines have that shape, and `fields` derives the
    roles that are not simply one word. With `padded`, a run of spaces counts as one.
    """

    names: str
    is_usual: pl.Expr
    fields: Sequence[pl.Expr] = ()
    padded: bool = False


class RegexLayout:
    """A layout given by a regular expression whose groups are named for their roles.

    The `derived` expressions are applied to the fields afterwards. If there is a fast path in
    `words`, the pattern is used only for the lines that it cannot read.
    """

    def __init__(
        self,
        format: str,
        pattern: str,
        *derived: pl.Expr,
        words: FastPath | None = None,
        timing: Timing | None = None,
    ) -> None:
        self.timing = timing or Timing()
        self.added: Mapping[str, pl.Expr] = {}
        """The roles that a line need not have, each with the expression that finds it in `line`."""
        self.format, self._pattern, self._words, self._derived = format, pattern, words, derived
        self.columns: Mapping[str, str] = {}
        self._roles = re.findall(r"\?<(\w+)>", pattern)

    def fits(self, sample: Sequence[str]) -> bool:
        matches = pl.Series(sample, dtype=pl.String).str.contains(self._pattern)
        return bool(matches.sum() >= max(len(sample) / 3, 1))

    def records(self, block: Block) -> pl.DataFrame:
        records = self._fixed_fields(block)
        if not self.added:
            return records
        lines = block.lines.filter(~block.lines.str.starts_with("#"))
        return records.hstack(pl.DataFrame({"line": lines}).select(**self.added))

    def _fixed_fields(self, block: Block) -> pl.DataFrame:
        if self._words is None:
            lines = block.lines.filter(~block.lines.str.starts_with("#"))
            return self._by_pattern(lines).with_columns(self._derived)
        words = block.words(self._words.names, padded=self._words.padded)
        is_usual = words.select(self._words.is_usual.fill_null(False)).to_series()
        records = words.with_columns(self._words.fields).select(self._roles)
        if not is_usual.all():
            lines = block.all_lines.filter(~is_usual)
            others = self._by_pattern(lines).with_columns(index=(~is_usual).arg_true())
            parts = (
                records.with_row_index().filter(is_usual),
                others.filter(~is_blank(lines) & ~lines.str.starts_with("#")),
            )
            records = pl.concat(parts, how="diagonal").sort("index").drop("index")
        return records.with_columns(self._derived)

    def _by_pattern(self, lines: pl.Series) -> pl.DataFrame:
        records = lines.str.extract_groups(self._pattern).struct.unnest()
        is_unread = records["time"].is_null()
        if not (is_unread.any() and lines.filter(is_unread).str.contains("\u00a0").any()):
            return records
        # Text that was copied from a web page has no-break spaces.
        return self._by_pattern(lines.str.replace_all("\u00a0", " ").zip_with(is_unread, lines))


def is_number(name: str) -> pl.Expr:
    return pl.col(name).cast(pl.Float64, strict=False).is_not_null()
