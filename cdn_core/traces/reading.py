"""From log files to a trace."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import polars as pl
from pydantic import ValidationError

from cdn_core.errors import InputError, explain
from cdn_core.scenario.log_options import LogOptions
from cdn_core.traces import oracle_general, sources
from cdn_core.traces.assembly import Assembly
from cdn_core.traces.block import Block
from cdn_core.traces.delimited import Delimited
from cdn_core.traces.fielded import FIELDS, Fielded
from cdn_core.traces.json_lines import JsonLines
from cdn_core.traces.layouts import CLF, SQUID, TIME_ID_SIZE, Layout
from cdn_core.traces.sifting import UNREADABLE, sift
from cdn_core.traces.times import TimeReader
from cdn_core.traces.trace import Trace

_SAMPLE_LINES = 300


def read_trace(*paths: str | Path, **options: Any) -> Trace:
    """Read one log from these files, where `-` is standard input.

    The options are the keys of a scenario's `[traffic.log]` table.
    """
    try:
        return read_logs([Path(path) for path in paths], LogOptions.model_validate(options))
    except ValidationError as error:
        raise InputError(explain(error.errors())) from None


def read_logs(paths: Sequence[Path], options: LogOptions) -> Trace:
    reading = _Reading(options)
    for path in paths:
        try:
            reading.add_file(path)
        except InputError as error:
            raise InputError(f"{'standard input' if str(path) == '-' else path}: {error}") from None
    return reading.finish()


class _Reading:
    def __init__(self, options: LogOptions) -> None:
        self._options, self._assembly = options, Assembly(options.date_order)
        self._skipped: Counter[str] = Counter()
        self._formats: dict[str, None] = {}
        self._columns: dict[str, str] = {}
        self._other_lines = 0

    def add_file(self, path: Path) -> None:
        blocks = sources.byte_blocks(path, self._options, self._assembly.notes)
        head, wanted = next(blocks, b""), self._options.format
        if wanted == "oracle-general" or (wanted is None and oracle_general.fits(head)):
            self._formats["oracle-general"] = None
            for records in oracle_general.records(itertools.chain([head], blocks)):
                self._keep(records.with_columns(dmy="time", mdy="time"))
        else:
            self._add_text(map(Block, sources.text_blocks(head, blocks, self._assembly.notes)))

    def finish(self) -> Trace:
        assembly, skipped = self._assembly, dict(self._skipped.most_common())
        if not assembly.requests:
            reasons = ", ".join(f"{count:,} {reason}" for reason, count in skipped.items())
            hint = f"; skipped: {reasons}. See the options methods and statuses" if reasons else ""
            raise InputError(f"the log has no requests{hint}")
        times, codes, sent, start, seconds, resolution = assembly.timeline()
        contents, ids, sizes = assembly.ranked(codes)
        return Trace(
            *(times, contents, ids, sizes, seconds, resolution, "+".join(self._formats)),
            skipped=skipped,
            other_lines=self._other_lines,
            columns=self._columns,
            notes=tuple(dict.fromkeys(assembly.notes)),
            sent=sent,
            start=start,
        )

    def _add_text(self, blocks: Iterator[Block]) -> None:
        for first in blocks:
            if len(first.lines):
                break
            self._other_lines += first.count
        else:
            return
        layout = _layout_for(first.lines.head(_SAMPLE_LINES).to_list(), self._options)
        times = TimeReader(
            self._options,
            heading=layout.columns.get("time", ""),
            from_spreadsheet=isinstance(layout, Delimited),
        )
        total, before, example = 0, self._unreadable(), ""

        def digest(records: pl.DataFrame) -> None:
            nonlocal total, example
            unreadable, records = self._unreadable(), records.hstack(times.read(records["time"]))
            self._keep(records)
            total += len(records)
            if self._unreadable() > unreadable:
                example = example or _first_problem(records)

        # Polars releases the GIL, so one block is digested while the next is cut into fields.
        with ThreadPoolExecutor(1) as worker:
            digesting = worker.submit(lambda: None)
            for block in itertools.chain([first], blocks):
                records = layout.records(block)
                self._other_lines += block.count - len(records)
                digesting.result()
                if total > 1000 and self._unreadable() - before > 0.9 * total:
                    break
                if not records.is_empty():
                    digesting = worker.submit(digest, records)
            digesting.result()
        if self._unreadable() - before > total / 2:
            raise InputError(f"most of it cannot be read as {layout.format}: {example}")
        self._formats[layout.format] = None
        self._columns |= layout.columns

    def _keep(self, records: pl.DataFrame) -> None:
        self._assembly.add(sift(records, self._options, self._skipped))

    def _unreadable(self) -> int:
        return sum(self._skipped[reason] for reason in UNREADABLE)


def _layout_for(sample: list[str], options: LogOptions) -> Layout:
    wanted = options.format
    if wanted == "cloudfront" or (not wanted and any(re.match(FIELDS, line) for line in sample)):
        return Fielded(options)
    if not wanted and sum(len(re.findall(r"[\x01-\x08]", line)) for line in sample) > len(sample):
        raise InputError("it is not text, and not an oracleGeneral trace")
    records = [line for line in sample if not line.startswith("#")]
    opening = "\n".join(line.strip()[:2000] for line in records[:3])
    if not wanted and re.match(r"\[\n\{\n|\{\n|\[\{.*\},\s*\{", opening):
        raise InputError("it is JSON, but not one object on each line; `jq -c '.[]'` does that")
    if wanted == "jsonl" or (not wanted and JsonLines.fits(records) and not _is_table(records)):
        return JsonLines(records, options)
    chooses_columns = options.time_column or options.id_column
    is_bare = TIME_ID_SIZE.fits(records[:1]) or "\t" not in "".join(records)
    for layout in (CLF, SQUID, TIME_ID_SIZE):
        is_possible = layout is not TIME_ID_SIZE or (is_bare and not _is_table(records))
        fits = not wanted and not chooses_columns and is_possible and layout.fits(records)
        if wanted == layout.format or fits:
            return layout
    return Delimited(sample, options)


def _is_table(records: Sequence[str]) -> bool:
    """Whether it begins with a header of several names, one of them for a time."""
    pattern = r"[^{\d]*\b(time|timestamp|date)\b[^{\d]*"
    names = re.split(r"[\s,;|]+", records[0].strip()) if records else []
    return len(names) > 1 and bool(re.fullmatch(pattern, records[0], re.IGNORECASE))


def _first_problem(records: pl.DataFrame) -> str:
    bad = records.filter(pl.col("dmy").is_null() & pl.col("mdy").is_null())["time"]
    if bad.count():
        return f"the time {bad.drop_nulls()[0]!r:.80} is not understood; set time_format"
    return "lines do not have its fields; set format"
