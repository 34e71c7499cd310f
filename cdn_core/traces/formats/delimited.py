"""Reads CSV and TSV tables, including the irregular ones that spreadsheets and people save."""

from collections.abc import Mapping, Sequence

import polars as pl

from cdn_core.errors import InputError
from cdn_core.scenario.log_options import LogOptions
from cdn_core.traces.block import Block, is_blank
from cdn_core.traces.formats import csv_dialect
from cdn_core.traces.formats.headerless import known_table
from cdn_core.traces.roles import values
from cdn_core.traces.roles.assignment import assign_roles, by_role, describe

_SAMPLE_ROWS = 300
"""The rows from which the header and the roles are inferred. More are surer, but slower."""


class Delimited:
    """The layout of a table. It keeps state between blocks, since a quoted cell may span them."""

    def __init__(self, sample: Sequence[str], options: LogOptions) -> None:
        delimiter = options.delimiter or ("\t" if options.format == "tsv" else "")
        self._delimiter = delimiter = delimiter or csv_dialect.delimiter_of(sample)
        self.format = "tsv" if delimiter == "\t" else "csv"
        records = csv_dialect.sample_records(sample, delimiter)[:_SAMPLE_ROWS]
        rows = [csv_dialect.split(record, delimiter) for record in records]
        if options.delimiter and not csv_dialect.usual_width(rows):
            raise InputError(f"the delimiter {delimiter!r} is not in its lines")
        self._preamble, names = csv_dialect.find_header(rows)
        self._header = records[self._preamble - 1] if names else ""
        body = rows[self._preamble :]
        if self._header.startswith("#"):
            body = [row for row in body if not "".join(row).startswith("#")]
        if not body:
            raise InputError("it has a header and no requests")
        if not names and (known := known_table(body)):
            self.format, names = known
        usual = csv_dialect.usual_width(body)
        names = _distinct([*names, *[""] * (usual - len(names))])
        body = [row for row in body if len(row) >= min(usual, 3)] or body
        cells = {n: [row[i] if i < len(row) else "" for row in body] for i, n in enumerate(names)}
        if not self._header and len(names) == 3:
            options = _as_time_id_size(cells, options)
        self._roles, self.timing = assign_roles(cells, options)
        self._names = names
        self.columns: Mapping[str, str] = describe(self._roles)
        self._may_run_on = self._runs_on(cells)
        self._unfinished: list[str] = []

    def records(self, block: Block) -> pl.DataFrame:
        lines = block.all_lines
        quotes = lines.str.count_matches('"', literal=True)
        is_quoted = bool(quotes.sum() or self._unfinished)
        if self._unfinished or (quotes % 2).sum():
            whole, self._unfinished = csv_dialect.whole_records(
                [*self._unfinished, *lines], self._delimiter, more_follow=True
            )
            lines = pl.Series(whole, dtype=pl.String)
        return self._parse(lines, is_quoted)

    def last_records(self) -> pl.DataFrame:
        """Return the records that were held back after a quote which the file never closed."""
        whole, _ = csv_dialect.whole_records(self._unfinished, self._delimiter)
        return self._parse(pl.Series(whole, dtype=pl.String), is_quoted=True)

    def _parse(self, lines: pl.Series, is_quoted: bool) -> pl.DataFrame:
        lines, delimiter = lines.filter(~is_blank(lines)), self._delimiter
        lines, self._preamble = lines[self._preamble :], max(self._preamble - len(lines), 0)
        lines = lines.filter(lines != self._header)
        if self._header.startswith("#"):
            lines = lines.filter(~lines.str.starts_with("#"))
        if is_quoted or delimiter == " ":
            cells = _quoted_cells(delimiter)
        else:
            cells = pl.col("line").str.split(delimiter)
        rows = pl.DataFrame({"line": lines}).select(cells=cells)
        row, width = pl.col("cells"), len(self._names)
        texts = {name: _cell(row, i, is_quoted) for i, name in enumerate(self._names)}
        is_whole = row.list.len() >= self._last_needed()
        if not self._may_run_on and (rows["cells"].list.len() > width).any():
            # A row that is too long is malformed if an unquoted delimiter has shifted its cells,
            # but not if someone has only typed a remark beside the table.
            beside = _cell(row, width, is_quoted).fill_null("")
            is_remark = beside == ""
            if self._roles.get("size") == self._names[-1:]:
                has_size = texts[self._names[-1]].str.contains(r"^[0-9]+$")
                is_remark |= has_size & ~beside.str.contains(r"^[0-9]+$")
            is_whole &= is_remark
        return (
            rows.lazy()
            .select(*by_role(self._roles, texts), is_whole=is_whole)
            .with_columns(time=pl.when("is_whole").then("time"))
            .drop("is_whole")
            .collect()
        )

    def _runs_on(self, cells: values.Sample) -> bool:
        """Tell whether rows may be longer than the header without their cells having shifted."""
        is_padded = self._header.rstrip(' "').endswith(self._delimiter)
        read = (name for role, names in self._roles.items() if role != "client" for name in names)
        last = max(map(self._names.index, read))
        ends_in_text = any(" " in cell for name in self._names[last + 1 :] for cell in cells[name])
        return is_padded or ends_in_text

    def _last_needed(self) -> int:
        """Return how many cells a row must have to be read."""
        roles = ("time", "id", "method", "status")
        return max(self._names.index(n) for role in roles for n in self._roles.get(role, ())) + 1


def _as_time_id_size(cells: values.Sample, options: LogOptions) -> LogOptions:
    """Take three columns without a header as time, id and size, unless their values disagree."""
    has_statuses = "200" in cells["3"] and values.mostly(values.STATUS, cells["3"], 0.9)
    has_sizes = values.mostly(r"\d.*", cells["3"]) and not (
        has_statuses and values.varies(cells["3"])
    )
    if (
        options.time_column
        or not values.mostly(r".*\d.*", cells["1"])
        or values.mostly(values.URL, cells["1"])
    ):
        return options
    is_free = not options.size_column and "3" not in options.chosen_columns.values()
    size = {"size_column": "3"} if has_sizes and is_free else {}
    return options.model_copy(update={"time_column": "1", **size})


def _cell(row: pl.Expr, index: int, may_be_quoted: bool) -> pl.Expr:
    text = row.list.get(index, null_on_oob=True).str.strip_chars()
    if not may_be_quoted:
        return text
    inside = text.str.strip_prefix("=").str.strip_prefix('"').str.strip_suffix('"')
    is_quoted = text.str.contains('^=?"') & text.str.ends_with('"')
    return (
        pl.when(is_quoted).then(inside.str.replace_all('""', '"').str.strip_chars()).otherwise(text)
    )


def _quoted_cells(delimiter: str) -> pl.Expr:
    if delimiter == " ":
        return pl.col("line").str.extract_all(r'"(?:[^"]|"")*"|\S+')
    mark = f"\\x{{{ord(delimiter):x}}}"
    cells = (pl.col("line") + delimiter).str.extract_all(
        rf' *"(?:[^"]|"")*" *{mark}|[^{mark}]*{mark}'
    )
    return cells.list.eval(pl.element().str.strip_suffix(delimiter))


def _distinct(names: Sequence[str]) -> list[str]:
    """Replace each empty or repeated name with the number of its column."""
    return [n if n and n not in names[:i] else str(i + 1) for i, n in enumerate(names)]
