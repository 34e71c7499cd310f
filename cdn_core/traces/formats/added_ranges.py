"""Finds a `Range` or a `Content-Range` that an operator has added to lines of a fixed layout.

Such a field is unmistakable wherever it stands, because it begins with `bytes`. Every block with
a status 206 is searched, since the first lines of a log may have no range.
"""

from collections.abc import Mapping

import polars as pl

from cdn_core.traces.block import Block
from cdn_core.traces.formats.layout import Layout, LayoutWrapper

_FIELD_START = r'(?:\s[\w-]+=|[\s"\[{|])'
"""A URL's query may have a range too, but not after any of these characters."""
_CONTENT_RANGE = rf"{_FIELD_START}(bytes [0-9]+-[0-9]+/(?:[0-9]+|\*))"
_PART = r"(?:[0-9]+-[0-9]*|-[0-9]+)"
_RANGE = rf"{_FIELD_START}(bytes={_PART}(?:, ?{_PART})*)"


class WithAddedRanges(LayoutWrapper):
    """A layout that reads what `layout` reads, and any range in the line as well."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._own_columns: dict[str, str] = {}

    @property
    def columns(self) -> Mapping[str, str]:
        return {**self.inner.columns, **self._own_columns}

    def records(self, block: Block) -> pl.DataFrame:
        records = self.inner.records(block)
        if "range" in records or "status" not in records or not (records["status"] == "206").any():
            return records
        lines = block.lines.filter(~block.lines.str.starts_with("#"))
        ranges = lines.str.extract(_CONTENT_RANGE).fill_null(lines.str.extract(_RANGE))
        if not ranges.count():
            return records
        self._own_columns["range"] = "the field that begins with bytes"
        return records.with_columns(range=ranges)
