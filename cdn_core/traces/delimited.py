"""CSV and TSV as people save them."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import polars as pl

from cdn_core.errors import InputError
from cdn_core.scenario.log_options import LogOptions
from cdn_core.traces.block import Block
from cdn_core.traces.columns import assign_roles, is_heading
from cdn_core.traces.layouts import by_role, describe

_DELIMITERS = "\t;,| "
_LINES_IN_A_CELL = 50
_DATUM = re.compile(r"[-+\[]?\d[\d.,:/ TZ+-]*|.*\d:\d\d.*|/.*|\w+://.*")


class Delimited:
    def __init__(self, sample: Sequence[str], options: LogOptions) -> None:
        self._delimiter = delimiter = _delimiter_of(sample, options)
        self.format = "tsv" if delimiter == "\t" else "csv"
        rows = [_split(line, delimiter) for line in _whole_records(sample, delimiter)]
        self._preamble, names = _find_header(rows)
        self._header = list(_whole_records(sample, delimiter))[self._preamble - 1] if names else ""
        body = rows[self._preamble :]
        self._width = max(len(names), _usual_width(body))
        names = _distinct([*names, *[""] * (self._width - len(names))])
        body = [row for row in body if len(row) >= _usual_width(body)] or body
        values = {name: [row[i] for row in body if i < len(row)] for i, name in enumerate(names)}
        if not body:
            raise InputError("it has a header and no requests")
        if not self._header and self._width == 3 and not options.time_column:
            options = options.model_copy(update={"time_column": "1", "size_column": "3"})
        self._roles, self._names = assign_roles(values, options), names
        self.columns: Mapping[str, str] = describe(self._roles)

    def records(self, block: Block) -> pl.DataFrame:
        lines = block.lines
        delimiter, quotes = self._delimiter, lines.str.count_matches('"', literal=True)
        is_quoted = bool(quotes.sum())
        if (quotes % 2).sum():
            lines = pl.Series(list(_whole_records(lines.to_list(), delimiter)), dtype=pl.String)
        lines, self._preamble = lines[self._preamble :], 0
        lines = lines.filter(lines != self._header)
        if is_quoted or delimiter == " ":
            cells = _quoted_cells(delimiter)
        else:
            cells = pl.col("line").str.split(delimiter)
        row = pl.col("cells")
        texts = {name: _cell(row, i, is_quoted) for i, name in enumerate(self._names)}
        surplus = row.list.slice(self._width).list.join("").str.strip_chars(f' "{delimiter}')
        is_whole = (surplus == "") & (row.list.len() >= self._last_needed())
        return (
            pl.LazyFrame({"line": lines})
            .select(cells=cells)
            .select(*by_role(self._roles, texts), is_whole=is_whole)
            .with_columns(time=pl.when("is_whole").then("time"))
            .drop("is_whole")
            .collect()
        )

    def _last_needed(self) -> int:
        needed = (name for role, names in self._roles.items() if role != "size" for name in names)
        return max(map(self._names.index, needed)) + 1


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
    mark = f"\\x{ord(delimiter):02x}"
    cells = (pl.col("line") + delimiter).str.extract_all(
        rf' *"(?:[^"]|"")*" *{mark}|[^{mark}]*{mark}'
    )
    return cells.list.eval(pl.element().str.strip_suffix(delimiter))


def _split(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = line.split(delimiter)
    cells = [re.sub(r'^="(.*)"$', r"\1", cell.strip()) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _whole_records(lines: Sequence[str], delimiter: str) -> Iterator[str]:
    """Join the lines of a quoted cell. A quote that is never properly closed swallows nothing."""
    mark, i = re.escape(delimiter), 0
    opens = re.compile(rf'(?:^|{mark}) *"(?:[^"]|"")*$')
    closes = re.compile(rf'(?:[^"]|"")*" *(?:$|{mark})')
    while i < len(lines):
        record, i = lines[i], i + 1
        while record.count('"') % 2 and opens.search(record):
            later = range(i, min(i + _LINES_IN_A_CELL, len(lines)))
            end = next((j for j in later if '"' in lines[j].replace('""', "")), None)
            if end is None or not closes.match(lines[end]):
                break
            record, i = " ".join([record, *lines[i : end + 1]]), end + 1
        yield record


def _usual_width(rows: Sequence[Sequence[str]]) -> int:
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _delimiter_of(sample: Sequence[str], options: LogOptions) -> str:
    """The first that splits most lines, and a header too if one of them can."""
    if options.format == "tsv":
        return "\t"
    splitting = []
    for delimiter in _DELIMITERS:
        rows = [_split(line, delimiter) for line in _whole_records(sample, delimiter)]
        if sum(len(row) > 1 for row in rows) > len(rows) / 2:
            splitting.append((delimiter == " ", not _find_header(rows)[1], delimiter))
    if not splitting:
        raise InputError(f"its format is not one that is known; it begins {sample[0]!r:.100}")
    return min(splitting, key=lambda found: found[:2])[2]


def _find_header(rows: Sequence[list[str]]) -> tuple[int, list[str]]:
    """How many rows come before the records, and the names in the header if there is one."""
    width = _usual_width(rows)
    wordy = [len(row) > 1 and not any(map(_DATUM.fullmatch, row)) for row in rows[:50]]
    candidates = [i for i, row in enumerate(rows[:50]) if wordy[i] and len(row) >= width - 1]
    is_record = [len(row) >= max(width, 2) and not wordy[i] for i, row in enumerate(rows[:50])]
    # A line like "Exported,2025-01-02" above the header is not the first record.
    first = next((i for i in range(len(is_record)) if all(is_record[i : i + 6])), len(is_record))
    if not (above := [i for i in candidates if i < first]):
        return (is_record.index(True) if any(is_record) else 0), []
    best = max(above, key=lambda i: (len(rows[i]) >= width, sum(map(is_heading, rows[i])), -i))
    return best + 1, [name.lstrip("# ") for name in rows[best]]


def _distinct(names: Sequence[str]) -> list[str]:
    return [n if n and n not in names[:i] else str(i + 1) for i, n in enumerate(names)]
