"""A block of some megabytes of whole lines, and fast ways to split it with Polars."""

import functools
from collections.abc import Mapping

import numpy as np
import polars as pl

from cdn_core.traces.decoding import MAX_LINE_BYTES, line_too_long

_BLANK = r'^[\s,;|"]*$'


class Block:
    def __init__(self, text: str) -> None:
        self._data = text.encode() + b"\n"
        ends = np.flatnonzero(np.frombuffer(self._data, np.uint8) == ord("\n"))
        if np.diff(ends, prepend=0).max() > MAX_LINE_BYTES:
            raise line_too_long()
        self.count, self._ends = len(ends), ends

    @functools.cached_property
    def all_lines(self) -> pl.Series:
        return pl.read_lines(self._data).to_series()

    @functools.cached_property
    def lines(self) -> pl.Series:
        """The lines that are neither blank nor the empty rows of a spreadsheet."""
        return self.all_lines.filter(~is_blank(self.all_lines))

    def sample(self, most: int) -> list[str]:
        """Return lines from all over the block, without splitting all of it."""
        ends = self._ends[:: -(self.count // most + 1)][::-1].tolist()
        return [self._data[self._data.rfind(b"\n", 0, end) + 1 : end].decode() for end in ends]

    def words(self, names: str, *, padded: bool) -> pl.DataFrame:
        """Split every line at spaces, and return its first words as the columns in `names`.

        In a `padded` format, a run of spaces counts as one.
        """
        data = self._data
        for run in (b"    ", b"  ", b"  ") if padded else ():
            data = data.replace(run, b" ")
        return pl.read_csv(
            data,
            has_header=False,
            separator=" ",
            quote_char=None,
            schema=dict.fromkeys(names.split(), pl.String),
            truncate_ragged_lines=True,
            missing_columns="insert",
            extra_columns="ignore",
        )


def cells_at(lines: pl.Series, delimiter: str, places: Mapping[str, int]) -> pl.DataFrame:
    """Split lines that have no quoting, and return the cells at `places` as named columns.

    A cell is null if its line is too short.
    """
    if delimiter.isascii():  # This is faster, but takes an empty cell for a missing one.
        cells = pl.read_csv(
            lines.str.join("\n").cast(pl.Binary).item(),
            has_header=False,
            separator=delimiter,
            quote_char=None,
            schema={str(i): pl.String for i in range(max(places.values()) + 1)},
            columns=sorted({*places.values()}),
            truncate_ragged_lines=True,
            missing_columns="insert",
            extra_columns="ignore",
        )
        if not any(column.has_nulls() for column in cells):
            return cells.select(pl.col(str(i)).alias(name) for name, i in places.items())
    rows = lines.str.split(delimiter)
    return pl.DataFrame({name: rows.list.get(i, null_on_oob=True) for name, i in places.items()})


def is_blank(lines: pl.Series) -> pl.Series:
    return lines.str.contains(_BLANK)
