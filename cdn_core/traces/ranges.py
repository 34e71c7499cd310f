"""Finds where in its content each request began, from whatever the log says about ranges.

A log may have the request's `Range`, the response's `Content-Range`, or the offsets of the first
and the last byte. A `Content-Range` says what was sent, so it is believed. A `Range` says only what
was asked for: a server may ignore it, and its end may lie beyond the end of the content.
"""

from collections.abc import Mapping

import polars as pl

from cdn_core.traces.byte_counts import parse_bytes

UNIT = r"(?i:bytes(?:%20|%3D|[ =:+_])+)"
"""Some servers escape the space or the equals sign after the unit."""
_NUMBER = r"[0-9]{1,18}"
_RANGE = (
    rf"^{UNIT}?(?<first>{_NUMBER})?"
    rf"(?:-(?<last>{_NUMBER})?(?:/(?<total>{_NUMBER}|\*)|(?<others>,.*))?)?$"
)
_SPELLED = r"^[0-9][0-9.,' \u00a0\u202f]*(?:[eE]\+?[0-9]+)?$"
"""An offset, which a spreadsheet may have saved with separators or a decimal point."""
_NO_RANGE = "-1"
"""Columns of offsets have this for a whole content. It does not mean the content's last byte."""

BEFORE_TOTAL = rf"^{UNIT}?(?:[0-9]+-[0-9]+|\*)/"
"""Matches the part of a `Content-Range` that comes before the content's size."""


def is_partial(records: pl.DataFrame, codes: Mapping[str, str]) -> pl.Series:
    """Tell which records have status 206. The answer is null where the status is not logged.

    `codes` maps each distinct text of the records' statuses to its three digits, or to "".
    """
    if "status" not in records:
        return pl.repeat(None, len(records), dtype=pl.Boolean, eager=True)
    statuses = records["status"]
    meanings = {text: code == "206" if code else None for text, code in codes.items()}
    if {*meanings.values()} <= {False} and not statuses.has_nulls():
        return pl.repeat(False, len(records), eager=True)
    return statuses.replace_strict(meanings, default=None, return_dtype=pl.Boolean)


def logged_ranges(records: pl.DataFrame, partial: pl.Series) -> pl.DataFrame | None:
    """Return the range of each record, or None if no record has one.

    `partial` is the answer of `is_partial`. The columns are null where they are not known:

    first    the offset of the first byte, or -n for the last n bytes of the content
    stop     the offset after the furthest byte
    asked    the number of bytes in the range
    total    the content's size
    is_sent  whether the server, and not the client, has stated `stop`
    """
    texts = []
    if "object_size" in records and records["object_size"].dtype == pl.String:
        stated = pl.col("object_size")
        texts.append(pl.when(stated.str.contains("/", literal=True)).then(stated))
    if "range" in records:
        texts.append(pl.when(~pl.col("range").is_in(["", "-", _NO_RANGE])).then("range"))
    may_be_partial = partial.fill_null(True)
    if not texts or not may_be_partial.any():
        return None
    text = records.select(pl.when(may_be_partial).then(pl.coalesce(texts))).to_series()
    if not text.count():
        return None
    text = text.str.strip_chars(' "')
    ranges = _parsed(_offsets(text).cast(pl.String).fill_null(text))
    if "range_end" not in records:
        return ranges
    first, stop = pl.col("first"), pl.lit(_offsets(records["range_end"])) + 1
    has_end = (pl.col("stop").is_null() & first.is_between(0, stop - 1)).fill_null(False)
    return ranges.with_columns(
        stop=pl.when(has_end).then(stop).otherwise("stop"),
        asked=pl.when(has_end).then(stop - first).otherwise("asked"),
        is_sent=pl.col("is_sent") | has_end,
    )


def reach(ranges: pl.DataFrame, sent: pl.Series) -> pl.Series:
    """Return the least size of each record's content that its range and its bytes prove."""
    first, stop = pl.col("first"), pl.col("stop")
    is_complete = pl.col("is_sent") | (pl.lit(sent) >= pl.col("asked"))
    cut_short = first + pl.lit(sent).clip(1)
    least = pl.when(is_complete & stop.is_not_null()).then(stop).when(first >= 0).then(cut_short)
    return ranges.select(least.cast(pl.Float64)).to_series()


def _offsets(text: pl.Series) -> pl.Series:
    """Parse the values that are plain numbers. The others become null."""
    numbers = text.set(~text.str.contains(_SPELLED).fill_null(False), None)
    return parse_bytes(numbers).cast(pl.Int64, strict=False).set(numbers.is_null(), None)


def _parsed(text: pl.Series) -> pl.DataFrame:
    parts = text.str.extract_groups(_RANGE).struct.unnest()
    first, last = pl.col("first").cast(pl.Int64), pl.col("last").cast(pl.Int64)
    is_closed = first <= last
    ranges = parts.select(
        first=pl.when(first.is_null()).then(-last).when(is_closed.fill_null(True)).then(first),
        stop=pl.when(is_closed).then(last + 1),
        asked=pl.when(first.is_null()).then(last).when(is_closed).then(last + 1 - first),
        total=pl.col("total").cast(pl.Int64, strict=False),
        is_sent=pl.col("total").is_not_null(),
    )
    rows = parts["others"].is_not_null().arg_true()
    if rows.is_empty():
        return ranges
    merged = _merged(text.gather(rows))
    return ranges.with_columns(ranges[each.name].scatter(rows, each) for each in merged)


def _merged(lists: pl.Series) -> pl.DataFrame:
    """Take each list of several ranges as one, from its lowest offset to its furthest."""
    each = pl.DataFrame({"text": lists.str.split(",")}).with_row_index().explode("text")
    first = pl.col("first")
    return (
        _parsed(each["text"].str.strip_chars())
        .group_by(each["index"], maintain_order=True)
        .agg(
            first=pl.coalesce(first.filter(first >= 0).min(), first.min()),
            stop=pl.col("stop").max(),
            asked=pl.col("asked").sum(),
        )
        .drop("index")
    )
