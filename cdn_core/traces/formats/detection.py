"""Detects a log's layout from its first lines, unless the user's options name one.

The more distinctive layouts are tried first: a `#Fields` line, JSON, the lines of known vendors,
labelled fields and Common Log Format. Whatever is left is read as a table.
"""

import contextlib
import re
from collections.abc import Sequence

import polars as pl

from cdn_core.errors import InputError
from cdn_core.scenario.log_options import LogOptions
from cdn_core.traces.block import Block
from cdn_core.traces.formats import wrapped
from cdn_core.traces.formats.added_clients import WithClients
from cdn_core.traces.formats.added_ranges import WithAddedRanges
from cdn_core.traces.formats.common_log import common_log_layout, detect_common_log
from cdn_core.traces.formats.csv_dialect import delimiter_of
from cdn_core.traces.formats.delimited import Delimited
from cdn_core.traces.formats.headerless import begins_with_time_id_size
from cdn_core.traces.formats.json_lines import JSON_CELL, JsonLines
from cdn_core.traces.formats.labelled import Labelled, labelled_format
from cdn_core.traces.formats.late_fields import WithLateFields
from cdn_core.traces.formats.layout import Layout, RegexLayout
from cdn_core.traces.formats.line_format import LineFormat
from cdn_core.traces.formats.vendor_lines import CADDY, SQUID, TIME_ID_SIZE, VENDOR_LINES
from cdn_core.traces.formats.w3c import FIELDS, W3cLayout
from cdn_core.traces.roles import values
from cdn_core.traces.roles.guessing import AmbiguityError
from cdn_core.traces.roles.names import is_heading, rank

_SAMPLE_LINES = 300
"""The lines from which the layout is detected. More are surer, but slow the start of each file."""
_URL_FIELD = r"(?:(?<![\w/:])/|\w+://)(?!var/log/)[^\s,;|\"]+"
_DEEPEST_WRAPPING = 3
"""The most layers of JSON that are unwrapped to find a record."""


def layout_of(block: Block, options: LogOptions, depth: int = 0) -> Layout:
    """Return the layout of the log that begins with `block`. `depth` counts JSON wrappers."""
    sample, wanted = block.lines.head(_SAMPLE_LINES).to_list(), options.format
    records = [line for line in sample if not line.startswith("#")]
    has_fields = any(re.match(FIELDS, line) for line in sample)
    if not options.line_format and (wanted == "cloudfront" or (not wanted and has_fields)):
        return W3cLayout(sample, options)
    if not wanted and not options.delimiter:
        _refuse_binary_files(sample)
    has_json = JsonLines.fits(records) and not CADDY.fits(records)
    if (
        has_json
        and depth < _DEEPEST_WRAPPING
        and wanted != "jsonl"
        and not options.line_format
        and _has_other_fields(records)
    ):
        return _beside_json(block, records, options, depth)
    is_json = has_json and not _is_table(records)
    if options.line_format and not (is_json and '{"' not in options.line_format.replace(" ", "")):
        return LineFormat(records or sample, options)
    if options.delimiter or wanted in ("csv", "tsv"):
        return _table(block, options)
    if wanted == "jsonl" or is_json:
        return _json(block, records, options, depth)
    layout = _lines(records, options) or _table(block, options)
    if not isinstance(layout, RegexLayout):
        return layout
    fixed: Layout = WithLateFields(layout, records, options) if layout.format == "clf" else layout
    if options.reads_clients:
        fixed = WithClients(fixed, records, options.client_column)
    return fixed if "range" in options.roles_turned_off else WithAddedRanges(fixed)


def _refuse_binary_files(sample: Sequence[str]) -> None:
    if sum(len(re.findall(r"[\x01-\x08]", line)) for line in sample) > len(sample):
        raise InputError("it is not text, and not an oracleGeneral trace")


def _has_other_fields(records: Sequence[str]) -> bool:
    """Tell whether the lines have more than their JSON, such as a prefix or other columns."""
    return values.mostly(
        r".*\w.*", wrapped.without_json(pl.Series(records)), 0.5
    ) and values.mostly(f".*{JSON_CELL}.*", records, 0.25)


def _beside_json(block: Block, records: Sequence[str], options: LogOptions, depth: int) -> Layout:
    """Return the layout of lines whose records are in their JSON, around it, or in both.

    The first reading with a size is taken. The text around the JSON goes first if it has a header
    or changing URLs, which a collector's prefix does not.
    """
    others = wrapped.without_json(pl.Series(records))

    def around() -> Layout:
        inner = Block("\n".join(wrapped.without_json(block.lines)))
        return wrapped.Wrapped(wrapped.without_json, layout_of(inner, options, depth + 1))

    def inside() -> Layout:
        return _json(block, records, options, depth)

    def both() -> Layout:
        return JsonLines(records, options, options.delimiter or delimiter_of(others))

    urls = [found[0] for line in others if (found := re.search(_URL_FIELD, line))]
    readings = [inside, both]
    if _is_table(records) or options.format:
        readings = [around]
    elif options.delimiter or (len(urls) > len(others) / 2 and values.varies(urls)):
        readings = [around, both, inside]
    else:
        readings.append(around)
    layouts, errors = [], []
    for reading in readings:
        try:
            layouts.append(layout := reading())
        except InputError as error:
            # Another reading must not get round a doubt between two columns.
            if isinstance(error, AmbiguityError) and not layouts:
                raise
            errors.append(error)
            continue
        is_fixed = {*layout.columns} <= {"client"}
        if is_fixed or "size" in layout.columns or "size" in options.roles_turned_off:
            return layout
    if not layouts:
        raise errors[0]
    return layouts[0]


def _table(block: Block, options: LogOptions) -> Layout:
    blanks = block.all_lines.index_of(block.lines[0]) or 0
    return Delimited(block.all_lines.slice(blanks, 2 * _SAMPLE_LINES).to_list(), options)


def _json(block: Block, records: Sequence[str], options: LogOptions, depth: int) -> Layout:
    def inside(unwrap: wrapped.Unwrap) -> Layout:
        inner = Block("\n".join(unwrap(pl.Series(records))))
        if depth == _DEEPEST_WRAPPING or not len(inner.lines):
            raise InputError("its JSON objects hold no records")
        unforced = options.model_copy(update={"format": None})
        return wrapped.Wrapped(unwrap, layout_of(inner, unforced, depth + 1))

    if unwrap := wrapped.batches(records):
        return inside(unwrap)
    # Keys that are left out when empty may not be in the first lines.
    later = block.lines[_SAMPLE_LINES:]
    sample = [*records, *later.gather_every(len(later) // 100 + 1)]
    if unwrap := wrapped.inner_lines(records):
        outer = None
        with contextlib.suppress(InputError):
            outer = None if options.line_format else JsonLines(sample, options)
        if outer and ({"size", "status"} & {*outer.columns} or options.id_column):
            return outer
        try:
            return inside(unwrap)
        except InputError:
            # A collector's `file` is the log itself.
            name = outer.columns["id"] if outer else "file"
            if name == "file" or rank("id", name) is None:
                raise
    return LineFormat(records, options) if options.line_format else JsonLines(sample, options)


def _lines(records: Sequence[str], options: LogOptions) -> Layout | None:
    """Return a layout for lines that are neither JSON nor a table, or None if none fits."""
    wanted, chosen = options.format, {*options.chosen_columns}
    for fixed in (SQUID, TIME_ID_SIZE):
        if wanted == fixed.format:
            if chosen:
                raise InputError(f"the {wanted} format has no columns to choose")
            return fixed
    if wanted == "clf":
        return detect_common_log(records, options) or common_log_layout()
    if not records or _is_table(records):
        return None
    if not chosen and (known := next((row for row in VENDOR_LINES if row.fits(records)), None)):
        return known
    if format := labelled_format(records):
        return Labelled(format, records, options)
    if chosen & {"time", "id"}:
        return None
    is_spaced = not values.mostly(r".*(\t| \| ).*", records) or common_log_layout().fits(records)
    if is_spaced and (access := detect_common_log(records, options)):
        return access
    if chosen:
        return None
    if common_log_layout().fits(records):
        return common_log_layout()
    return TIME_ID_SIZE if _is_time_id_size(records) else None


def _is_time_id_size(records: Sequence[str]) -> bool:
    is_bare = TIME_ID_SIZE.fits(records[:1]) or "\t" not in "".join(records)
    rows = [line.split() for line in records]
    return is_bare and TIME_ID_SIZE.fits(records) and begins_with_time_id_size(rows)


def _is_table(records: Sequence[str]) -> bool:
    """Tell whether the first line is a header: it names a time, or has a name for each cell."""
    if not records or re.search(r"[{\d]", records[0]):
        return False
    names, *rows = (re.split(r"[\s,;|]+", line.strip()) for line in records[:6])
    has_time = re.search(r"(?i)\b(time|timestamp|date)\b", records[0])
    fits_rows = sum(map(is_heading, names)) > 1 and len(names) in map(len, rows)
    return len(names) > 1 and bool(has_time or fits_rows)
