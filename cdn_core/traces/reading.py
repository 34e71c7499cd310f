"""Reads log files into a `Trace`, by taking each block through the steps of this package."""

import itertools
import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl
from pydantic import ValidationError

from cdn_core.errors import InputError, explain
from cdn_core.scenario.cluster import Cluster
from cdn_core.scenario.log_options import LogOptions
from cdn_core.traces import decoding, json_documents
from cdn_core.traces.addresses import without_addresses
from cdn_core.traces.block import Block
from cdn_core.traces.builder import TraceBuilder, from_the_start
from cdn_core.traces.containers import LogFile, Unpacker
from cdn_core.traces.durations import Timing, with_durations
from cdn_core.traces.filtering import NO_TIME, UNREADABLE, keep_requests
from cdn_core.traces.formats import oracle_general, parquet
from cdn_core.traces.formats.delimited import Delimited
from cdn_core.traces.formats.detection import layout_of
from cdn_core.traces.formats.layout import Description, Layout
from cdn_core.traces.formats.wrapped import Wrapped
from cdn_core.traces.other_files import NotALogError, check_records, is_error_log, resembles_a_log
from cdn_core.traces.plausibility import doubts, unlocated_notes
from cdn_core.traces.streams import BrokenFileError
from cdn_core.traces.times import TimeReader
from cdn_core.traces.trace import Trace
from cdn_core.traces.viewer_zones import ViewerZones

Naming = Callable[[pl.DataFrame], pl.Series]
"""A function that names the content of each request in a block. It is given the requests as
`keep_requests` returns them, with their queries.
"""

_OPENING_BYTES = 2**16
"""Two files that agree in this many first bytes get a note, since one may be a copy."""


def read_trace(*paths: str | Path, **options: Any) -> Trace:
    """Read these files, archives or folders as one log. The path `-` is standard input.

    The options are the keys of a scenario's `[traffic.log]` table. A log that cannot be read raises
    `InputError`, whose message names the option that would help.
    """
    for path in paths:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"each of the paths is a file's name, not {path!r:.80}")
    try:
        return read_logs([Path(path) for path in paths], LogOptions.model_validate(options))
    except ValidationError as error:
        raise InputError(explain(error.errors())) from None


def read_logs(
    paths: Sequence[Path],
    options: LogOptions,
    ids_of: Naming | None = None,
    cluster: Cluster | None = None,
) -> Trace:
    """Read these files as one log. `ids_of` replaces what `options.keep_query` would do.

    The clients' addresses are read only if `cluster` has zones in which to look them up.
    """
    if ids_of:
        options = options.model_copy(update={"keep_query": True})
    elif "query" in options.chosen_columns and not options.keep_query:
        raise InputError("query_column has no effect without keep_query")
    zones = cluster.zones if cluster else ()
    can_locate = any(zone.networks or zone.asns or zone.countries for zone in zones)
    viewers = ViewerZones(cluster) if cluster and can_locate and options.reads_clients else None
    as_read = options if viewers else options.model_copy(update={"client_column": "none"})
    reading = _LogReader(as_read, ids_of, viewers)
    if not can_locate and options.reads_clients and (zones or options.client_column):
        reading.notes.append(
            "The clients' addresses were not read, because there is no zone with networks, asns or"
            " countries."
        )
    unpacker = Unpacker(options, reading.notes, reading.add_file)
    for path in paths:
        unpacker.add(path)
    return reading.finish()


class _LogReader:
    """Accumulates the requests, the skipped records and the notes of all the files of one log."""

    def __init__(
        self, options: LogOptions, ids_of: Naming | None, viewers: ViewerZones | None
    ) -> None:
        self._options, self._builder = options, TraceBuilder(options.date_order)
        self._ids_of, self._viewers, self.notes = ids_of, viewers, self._builder.notes
        self._skipped: Counter[str] = Counter()
        self._formats: dict[str, str] = {}
        """Each format that was read, and the first file that had it."""
        self._columns: dict[str, str] = {}
        self._other_lines = 0
        self._openings: dict[int, str] = {}
        self._has_members = self._is_member = False
        self._may_be_other = False
        """Whether the file that is being read is a member that does not look like a log."""

    def add_file(self, file: LogFile) -> None:
        """Read one file. Raise `NotALogError` for a member that is neither read nor like a log."""
        head, before = file.stream.peek(_OPENING_BYTES), self._builder.requests
        is_parquet = head.startswith(parquet.MARK)
        self._may_be_other = file.is_member and not is_parquet and not resembles_a_log(head)
        self._is_member = file.is_member
        if file.is_member and is_error_log(head):
            raise NotALogError
        earlier = self._skipped.copy(), self._other_lines, len(self.notes)
        try:
            format = self._add_parquet(file) if is_parquet else self._add_bytes(head, file)
        except InputError as error:
            error.args = (without_addresses(str(error)),)  # It may quote the log.
            is_other = self._may_be_other or isinstance(error, NotALogError)
            is_other &= file.is_member and self._builder.requests == before
            if isinstance(error, BrokenFileError) or not is_other:
                raise
            self._skipped, self._other_lines, kept_notes = earlier
            del self.notes[kept_notes:]
            raise NotALogError from None
        if format:
            self._formats.setdefault(format, file.name)
        self._has_members |= file.is_member
        if self._builder.requests > before:
            twin = self._openings.setdefault(hash(head), file.name)
            if twin != file.name:
                self.notes.append(
                    f"{file.name} begins like {twin}. If it is a copy, requests count twice."
                )

    def _add_parquet(self, file: LogFile) -> str | None:
        for option in ("format", "line_format", "delimiter"):
            if getattr(self._options, option):
                raise InputError(f"it is a Parquet file, so leave out {option}")
        folders = [*Path(file.parts[0]).parts, *file.parts[1:]][:-1]
        table = parquet.Parquet(file.stream.seekable(), folders, self._options)
        if table.is_empty:
            return None

        def batches() -> Iterator[pl.DataFrame]:
            for records in table.batches():
                lengths = records.select(pl.all().str.len_bytes().cast(pl.Int64).sum())
                file.limits.count_expanded(sum(lengths.row(0)))
                yield records

        self._add_records(table, batches())
        return table.format

    def _add_bytes(self, head: bytes, file: LogFile) -> str | None:
        """Read a file that is not Parquet, and return its format, or None if it is blank."""
        blocks, wanted = decoding.byte_blocks(file.stream.pieces()), self._options.format
        if wanted == "oracle-general" or (wanted is None and oracle_general.fits(head)):
            for records in oracle_general.records(blocks):
                self._keep(records.with_columns(dmy="time", mdy="time"))
            return "oracle-general"
        texts = decoding.decoded(head, blocks, self.notes)
        if wanted in (None, "jsonl") and not self._options.delimiter:
            texts = json_documents.as_lines(texts, self.notes)
        return self._add_text(map(Block, decoding.whole_lines(texts)))

    def finish(self) -> Trace:
        builder, skipped = self._builder, dict(self._skipped.most_common())
        if not builder.requests:
            reasons = ", ".join(f"{count:,} {reason}" for reason, count in skipped.items())
            hint = f"; skipped: {reasons}. See the options methods and statuses" if reasons else ""
            raise InputError(". ".join([f"the log has no requests{hint}", *builder.notes[-1:]]))
        timeline = builder.timeline()
        for option in ("duration_unit", "time_marks"):
            if getattr(self._options, option) and timeline.durations is None:
                builder.notes.append(f"{option} has no effect, because no durations were read.")
        if self._has_members and len(self._formats) > 1:
            examples = ", ".join(f"{name} is {format}" for format, name in self._formats.items())
            builder.notes.append(
                f"The files differ in format: {examples}. Check that all are logs."
            )
        contents, ids, sizes = builder.ranked(timeline.codes)
        zones = None
        if self._viewers:
            zones = self._viewers.of_all(timeline.zones, builder.requests)
            builder.notes.extend(self._viewers.notes(zones))
        trace = Trace(
            *(timeline.times, contents, ids, sizes, timeline.seconds, timeline.resolution),
            format="+".join(self._formats),
            skipped=skipped,
            other_lines=max(self._other_lines, 0),
            columns=self._columns,
            notes=tuple(dict.fromkeys(builder.notes)),
            sent=timeline.sent,
            start=timeline.start,
            offsets=from_the_start(timeline.offsets, contents, sizes),
            durations=timeline.durations,
            stated_sizes=timeline.stated_sizes,
            flags=timeline.flags,
            first_timestamp=timeline.first_timestamp,
            zones=zones,
        )
        return replace(trace, notes=(*trace.notes, *unlocated_notes(trace), *doubts(trace)))

    def _add_text(self, blocks: Iterator[Block]) -> str | None:
        for first in blocks:
            if len(first.lines):
                break
            self._other_lines += first.count
        else:
            return None
        layout = layout_of(first, self._options)
        self._add_records(layout, self._records(layout, itertools.chain([first], blocks)))
        return layout.format

    def _add_records(self, layout: Description, batches: Iterator[pl.DataFrame]) -> None:
        times = TimeReader(
            self._options,
            heading=layout.columns.get("time", ""),
            from_spreadsheet=isinstance(layout, Delimited),
        )
        other_times = TimeReader(self._options, heading=layout.columns.get("other_time", ""))
        total, before, example = 0, self._unreadable(), ""
        off = ("duration", "other_time") if "duration" in self._options.roles_turned_off else ()
        timeless = self._skipped[NO_TIME]

        def process(records: pl.DataFrame, timing: Timing) -> None:
            nonlocal total, example
            unreadable, records = self._unreadable(), records.hstack(times.read(records["time"]))
            if not total and self._is_member:
                check_records(records, layout.columns.get("id", ""), self._may_be_other)
            others = other_times.read(records["other_time"]) if "other_time" in records else None
            self._keep(with_durations(records, timing, others))
            total += len(records)
            if self._unreadable() > unreadable:
                example = example or _first_problem(records)

        # Polars releases the GIL, so one block is processed while the next is split into fields.
        with ThreadPoolExecutor(1) as worker:
            processing = worker.submit(lambda: None)
            for records in batches:
                processing.result()
                if total > 1000 and self._unreadable() - before > 0.9 * total:
                    break
                if not records.is_empty():
                    processing = worker.submit(
                        process, records.drop(off, strict=False), self._timing(layout)
                    )
            processing.result()
        if self._unreadable() - before > total / 2:
            raise InputError(f"most of it cannot be read as {layout.format}: {example}")
        if self._skipped[NO_TIME] - timeless > max(total / 10, 3):
            raise InputError(f"many of its times cannot be read: {example}")
        self._columns |= layout.columns
        if "duration" in layout.columns:
            timing = self._timing(layout)
            self._columns |= {"duration_unit": timing.unit, "time_marks": timing.time_marks}
        if layout.timing.note:
            self._builder.notes.append(layout.timing.note)

    def _timing(self, layout: Description) -> Timing:
        chosen = {"unit": self._options.duration_unit, "time_marks": self._options.time_marks}
        return layout.timing._replace(**{key: value for key, value in chosen.items() if value})

    def _records(self, layout: Layout, blocks: Iterator[Block]) -> Iterator[pl.DataFrame]:
        for block in blocks:
            records = layout.records(block)
            self._other_lines += block.count - len(records)
            yield records
        while isinstance(layout, Wrapped):
            layout = layout.inner
        if isinstance(layout, Delimited):
            records = layout.last_records()
            self._other_lines -= len(records)
            yield records

    def _keep(self, records: pl.DataFrame) -> None:
        kept = keep_requests(records, self._options, self._skipped)
        if self._viewers and not kept.is_empty():
            kept = self._viewers.located(kept)
        if self._ids_of and not kept.is_empty():
            kept = kept.with_columns(id=self._ids_of(kept))
        self._builder.add(kept)

    def _unreadable(self) -> int:
        return sum(self._skipped[reason] for reason in UNREADABLE)


def _first_problem(records: pl.DataFrame) -> str:
    """Describe the first record that could not be read, and the option that would help."""
    bad = records.filter(pl.col("dmy").is_null() & pl.col("mdy").is_null())["time"]
    if bad.count():
        example = bad.drop_nulls()[0]
        return f"the time {example!r:.80} is not understood; set time_format (--time-format)"
    return "lines do not have its fields; set format, line_format or delimiter"
