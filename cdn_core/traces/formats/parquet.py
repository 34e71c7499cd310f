"""Reads Parquet files with Polars, a batch of rows at a time and only the columns that have roles.

Typed values are spelled as text, so that roles are found and read as in any other table. The fields
of a struct become columns with dotted names.
"""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import IO, Any
from urllib.parse import unquote

import polars as pl

from cdn_core.scenario.log_options import LogOptions
from cdn_core.traces.roles.assignment import assign_roles, by_role, describe
from cdn_core.traces.roles.client_columns import is_forwarding_header
from cdn_core.traces.streams import damaged

MARK = b"PAR1"

_SAMPLE_ROWS = 300
_BATCH_ROWS = 2**16
"""Larger batches need fewer calls to Polars, but more memory."""
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


class Parquet:
    format = "parquet"

    def __init__(self, file: IO[bytes], folders: Sequence[str], options: LogOptions) -> None:
        """`folders` lead to the file. One that is named like `status=200` stands for a column."""
        with _reporting_damage():
            self._table = pl.scan_parquet(file)
            cells = dict(_texts(self._table.collect_schema(), None))
            cells |= {name: text for name, text in _partitions(folders) if name not in cells}
            rows = self._select(cells).head(_SAMPLE_ROWS).collect().fill_null("")
        self.is_empty = rows.is_empty()
        if not self.is_empty:
            self._roles, self.timing = assign_roles(rows.to_dict(as_series=False), options)
            self._cells = {name: cells[name] for found in self._roles.values() for name in found}
            self.columns: Mapping[str, str] = describe(self._roles)

    def batches(self) -> Iterator[pl.DataFrame]:
        """Yield the records, as `Layout.records` returns them."""
        places = {name: f"_{i}" for i, name in enumerate(self._cells)}
        texts = self._select({places[name]: text for name, text in self._cells.items()})
        records = texts.select(by_role(self._roles, {k: pl.col(v) for k, v in places.items()}))
        with _reporting_damage():
            yield from records.collect_batches(chunk_size=_BATCH_ROWS)

    def _select(self, cells: Mapping[str, pl.Expr]) -> pl.LazyFrame:
        return self._table.select(text.alias(name) for name, text in cells.items())


def _texts(kinds: Mapping[str, Any], parent: pl.Expr | None) -> Iterator[tuple[str, pl.Expr]]:
    """Yield the name and the text of each column, or of each field of the struct `parent`."""
    for name, kind in kinds.items():
        value = pl.col(name) if parent is None else parent.struct.field(name)
        if isinstance(kind, pl.Struct):
            fields = _texts(kind.to_schema(), value)
            yield from ((f"{name}.{field}", text) for field, text in fields)
        elif kind == pl.List(pl.String) and (
            name.lower() in ("range", "content-range") or is_forwarding_header(name)
        ):
            yield name, value.list.first()
        elif not kind.is_nested():
            yield name, _text(value, kind)


def _text(value: pl.Expr, kind: pl.DataType) -> pl.Expr:
    if isinstance(kind, pl.Datetime):
        utc = value.dt.convert_time_zone("UTC") if kind.time_zone else value
        return utc.dt.to_string("%Y-%m-%dT%H:%M:%S%.6fZ")
    if kind == pl.Time:
        return value.dt.to_string("%H:%M:%S%.6f")
    if kind == pl.Duration:
        return (value.dt.total_microseconds() / 1e6).cast(pl.String) + "s"
    if kind == pl.Binary:  # Older writers do not mark text as text.
        return value.map_batches(_decoded, pl.String, is_elementwise=True)
    if kind.is_float():  # A column of whole numbers becomes one of floats if it has gaps.
        return value.cast(pl.Float64).fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    return value.cast(pl.String).str.strip_chars()


def _decoded(values: pl.Series) -> pl.Series:
    try:
        return values.cast(pl.String)
    except pl.exceptions.PolarsError:
        texts = [None if raw is None else raw.decode(errors="backslashreplace") for raw in values]
        return pl.Series(texts, dtype=pl.String)


def _partitions(folders: Sequence[str]) -> Iterator[tuple[str, pl.Expr]]:
    """Yield the columns that Hive's partitioning has moved from the file to its folders' names."""
    names = (name.encode(errors="surrogateescape").decode(errors="replace") for name in folders)
    pairs = (name.partition("=") for name in names if "=" in name)
    found = {unquote(name): unquote(text) for name, _, text in pairs}
    if {"year", "month", "day"} <= {*found}:
        found.setdefault("date", "-".join(found.pop(n).zfill(2) for n in ("year", "month", "day")))
    for name, text in found.items():
        yield name, pl.lit(None if text == _NO_VALUE else text, pl.String)


@contextlib.contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise damaged(str(error).partition("\n")[0]) from None
