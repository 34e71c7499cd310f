"""Works out how a table is written: its delimiter, its quoted cells and its header."""

import csv
import re
from collections import Counter
from collections.abc import Sequence

from cdn_core.errors import InputError
from cdn_core.traces.roles.names import is_heading

_DELIMITERS = "\t;,| "
_LINES_IN_A_CELL = 1000
"""The most lines that a quoted cell may span. A quote that stays open longer is taken as a stray.
"""
_MARK = r"(?:#+|%|//|--|;) ?\w*:?|\w+:"
_DATUM = re.compile(r"[-+\[]?\d[\d.,:/ TZ+-]*|.*\d:\d\d.*|/.*|\w+://.*")
_ONE_DATUM = re.compile(r"[-+]?\d+([.,]\d+)?|\[?\d[\w./:+ -]+\]?|(/|\w+://)[^\s,;|]*")


def split(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = line.split(delimiter)
    cells = [re.sub(r'^="(.*)"$', r"\1", cell.strip()) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def whole_records(
    lines: Sequence[str], delimiter: str, *, more_follow: bool = False
) -> tuple[list[str], list[str]]:
    """Join the lines that a quoted cell spans. A quote that is never properly closed joins none.

    Return the records, and the last lines if `more_follow` that may yet close their open cell.
    """
    mark, i, records = re.escape(delimiter), 0, list[str]()
    opens = re.compile(rf'(?:^|{mark}) *"(?:[^"]|"")*$')
    closes = re.compile(rf'(?:[^"]|"")*" *(?:$|{mark})')
    while i < len(lines):
        first, record, i = i, lines[i], i + 1
        while record.count('"') % 2 and opens.search(record):
            later = range(i, min(i + _LINES_IN_A_CELL, len(lines)))
            end = next((j for j in later if '"' in lines[j].replace('""', "")), None)
            if end is None and more_follow and len(later) < _LINES_IN_A_CELL:
                return records, list(lines[first:])
            if end is None or not closes.match(lines[end]):
                break
            record, i = " ".join([record, *lines[i : end + 1]]), end + 1
        records.append(record)
    return records, []


def sample_records(sample: Sequence[str], delimiter: str) -> list[str]:
    records, rest = whole_records(sample, delimiter, more_follow=True)
    if len(records) < 3:
        records += whole_records(rest, delimiter)[0]
    return [record for record in records if record.strip(' \t,;|"')]


def usual_width(rows: Sequence[Sequence[str]]) -> int:
    """Return the most common number of cells in a row."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def delimiter_of(sample: Sequence[str]) -> str:
    """Choose among the delimiters that split most lines.

    The best one yields a header, or else the most cells that hold exactly one number, date or URL.
    """
    scores = {}
    for delimiter in _DELIMITERS:
        rows = [split(line, delimiter) for line in sample_records(sample, delimiter)[:100]]
        if sum(len(row) > 1 for row in rows) > len(rows) / 2:
            scores[delimiter] = _score(rows, delimiter)
    if not scores:
        raise InputError(
            "its format is not one that is known; set line_format (--line-format) or delimiter"
            f" (--delimiter). It begins {sample[0]!r:.100}"
        )
    return max(scores, key=scores.__getitem__)


def _score(rows: Sequence[list[str]], delimiter: str) -> tuple[float, ...]:
    names = find_header(rows)[1]
    if any(re.search(r"\d{5}|\d[.:]\d+[.:]\d|://", name) for name in names):
        # A record that is split at the wrong character has no clean cell, so it can pass for a
        # header.
        names = []
    headings = 0 if delimiter == " " else sum(map(is_heading, names))
    clean = sum(bool(_ONE_DATUM.fullmatch(cell)) for row in rows for cell in row)
    widths = Counter(map(len, rows))
    evenness = max(widths.values()) / len(rows)
    # Spaces are also inside dates and texts, where they part numbers that are not cells.
    return (
        headings,
        bool(names),
        delimiter == "\t",
        clean * evenness / (2 if delimiter == " " else 1),
    )


def find_header(rows: Sequence[list[str]]) -> tuple[int, list[str]]:
    """Return the number of rows before the first record, and the header's names if there is one."""
    width = usual_width(rows)
    wordy = [len(row) > 1 and not any(map(_DATUM.fullmatch, row)) for row in rows[:50]]
    candidates = [
        i
        for i, row in enumerate(rows[:50])
        if wordy[i] and (len(row) >= width - 1 or sum(map(is_heading, row)) > 2)
    ]
    is_record = [len(row) >= max(width, 2) and not wordy[i] for i, row in enumerate(rows[:50])]
    # A line like "Exported,2025-01-02" above the header is not the first record.
    first = next((i for i in range(len(is_record)) if all(is_record[i : i + 6])), len(is_record))
    if not (above := [i for i in candidates if i < first]):
        dated = [len(row) > 2 and not wordy[i] for i, row in enumerate(rows[:50])]
        return min((row.index(True) for row in (is_record, dated) if any(row)), default=0), []
    best = max(above, key=lambda i: (len(rows[i]) >= width, sum(map(is_heading, rows[i])), -i))
    names, body = rows[best], [row for row in rows[best + 1 :] if row and row[0][:1] != "#"]
    # A mark before the names may be a cell of its own, but `#` may also head the rows' numbers.
    if re.fullmatch(_MARK, names[0]) and all(len(row) < len(names) for row in body):
        numbers = [row[0] for row in body[:2]]
        names = names if numbers in (["1", "2"], ["0", "1"]) and names[0] == "#" else names[1:]
    return best + 1, [name.lstrip("#% ") for name in names]
