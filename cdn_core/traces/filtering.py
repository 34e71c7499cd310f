"""Keeps the records that count as requests, and counts the others by why they are skipped."""

import contextlib
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Set

import numpy as np
import polars as pl

from cdn_core.errors import InputError
from cdn_core.scenario.log_options import LogOptions
from cdn_core.traces.byte_counts import parse_bytes
from cdn_core.traces.cache_statuses import is_uncacheable
from cdn_core.traces.ranges import BEFORE_TOTAL, is_partial, logged_ranges, reach
from cdn_core.traces.trace import NOT_WHOLE, UNCACHEABLE, UNLOCATED

MALFORMED, NO_TIME = UNREADABLE = ("malformed", "unreadable time")

_OPERATION = re.compile(r"(?:REST|WEBSITE)\.(\w+)\.OBJECT|(GET)(?:S|_LEASE)")
"""The spellings of a method in the logs of object stores and key-value caches."""
_NO_ID = ["", "-", "- -", "- - -", "- - - "]
"""A load balancer logs a plain TCP connection with dashes in the place of the request line."""
_WITH_RESPONSE = (
    r"^(?<id>(?:[A-Z]+ )?(?:/|\w+://)\S*)(?: HTTP/[0-9.]+)?"
    r" (?<status>[1-5][0-9]{2})(?: (?<size>[0-9]+|-))?$"
)
"""A request line whose closing quote was put after the status or the size."""
_SAMPLE_IDS = 200
_MOST_REPEATS = 10**7
"""The most requests that one block's repeat counts may expand to, which limits the memory."""


def keep_requests(
    records: pl.DataFrame, options: LogOptions, skipped: Counter[str]
) -> pl.DataFrame:
    """Return the records that are requests, and count the others in `skipped`.

    `records` has the columns of `Layout.records`, and the times from `TimeReader`. In the result,
    `size` is the bytes sent, and `whole` is the least size that the content can have. If any
    request has a range, `offset` is its first byte, or -n for the content's last n bytes.
    `stated` is the content's size if the response stated one, and `flags` are those of a `Trace`.
    """
    unwanted = {*options.roles_turned_off, *(() if options.keep_query else ("query",))}
    records = records.drop(unwanted, strict=False)
    records, name = _with_request_lines_split(records, unwanted), pl.col("id")
    if "query" in records:
        query = pl.col("query").str.strip_prefix("?")
        is_apart = ~query.is_in(["", "-"]) & ~name.str.contains("?", literal=True)
        name = pl.when(is_apart).then(name + "?" + query).otherwise(name)
    if not options.keep_query and records["id"].str.contains("?", literal=True).any():
        name = without_query(name)
    reason = (
        pl.when(pl.col("time").is_null())
        .then(pl.lit(MALFORMED))
        .when(pl.col("dmy").is_null() & pl.col("mdy").is_null())
        .then(pl.lit(NO_TIME))
        .when(pl.col("id").fill_null("").is_in(_NO_ID))
        .then(pl.lit("no content id"))
    )
    if "method" in records and "ALL" not in options.methods and "method" not in unwanted:
        spellings = records["method"].unique().drop_nulls()
        refused = [m for m in spellings if m and _method(m) not in options.methods]
        reason = reason.when(pl.col("method").is_in(refused)).then(pl.lit("other method"))
    logged = records["status"].unique().drop_nulls().to_list() if "status" in records else []
    statuses = {spelling: _status(spelling) for spelling in logged}
    if statuses and "all" not in options.statuses:
        refused = [s for s, code in statuses.items() if code and not _is_wanted(code, options)]
        reason = reason.when(pl.col("status").is_in(refused)).then(pl.lit("other status"))
    kept = records.with_columns(id=name)
    reasons = kept.select(reason).to_series()
    if reasons.count():
        skipped.update(dict(sorted(reasons.drop_nulls().value_counts().iter_rows())))
        kept = kept.filter(reasons.is_null())
    if "repeats" in kept:
        kept = _repeated(kept)
    partial = is_partial(kept, statuses)
    ranges = None if {"range", "size"} & unwanted else logged_ranges(kept, partial)
    kept = _with_sizes(kept, partial, ranges)
    return kept.with_columns(flags=_flags(kept, statuses, unwanted))


def _with_request_lines_split(records: pl.DataFrame, unwanted: Set[str]) -> pl.DataFrame:
    """Take the method from ids that are whole request lines, and any status and size after them."""
    name, sample = pl.col("id"), records["id"].head(_SAMPLE_IDS).drop_nulls()
    sample = sample.filter(~sample.is_in(_NO_ID))
    if sample.str.contains(_WITH_RESPONSE).sum() > len(sample) / 2 and "status" not in records:
        parts = name.str.extract_groups(_WITH_RESPONSE).struct
        found = {role: parts.field(role) for role in ("status", "size") if role not in unwanted}
        if "size" in records and "size" in found:
            found["size"] = found["size"].fill_null(pl.col("size"))
        records = records.with_columns(**found, id=parts.field("id"))
    elif sample.str.contains(r" HTTP/[0-9.]+ +\S").sum() > max(len(sample) / 2, 2):
        raise InputError(
            f"its requests have more after the protocol, as in {sample[0]!r:.100};"
            " set line_format (--line-format)"
        )
    if sample.str.contains(r"^[A-Z]+ (?:\S+ HTTP/|/|https?://)").any():
        parts = name.str.extract_groups(r"^(?:([A-Z]+) )?(.*?)(?: HTTP/\S+)?$").struct
        method = pl.coalesce(parts[0], "method") if "method" in records else parts[0]
        records = records.with_columns(method=method, id=parts[1])
    return records


def without_query(name: pl.Expr) -> pl.Expr:
    """Drop the query of each id that is a URL. In any other id, a `?` is part of the name."""
    is_url = name.str.contains(r"^(?:/|\w+://|[^\s?]*\.\w+\?)")
    return pl.when(is_url).then(name.str.splitn("?", 2).struct[0]).otherwise(name)


def _flags(kept: pl.DataFrame, statuses: Mapping[str, str], unwanted: Set[str]) -> pl.Expr:
    is_part = pl.col("offset") != 0 if "offset" in kept else pl.lit(False)
    if others := [text for text, code in statuses.items() if code not in ("", "200")]:
        is_part |= pl.col("status").is_in(others)
    bits = {NOT_WHOLE: is_part}
    if not {"range", "size"} & unwanted:
        bits[UNLOCATED] = pl.col("is_unlocated")
    if "cache_status" in kept:
        words = kept["cache_status"].unique().drop_nulls()
        if refused := [word for word in words if is_uncacheable(word)]:
            bits[UNCACHEABLE] = pl.col("cache_status").is_in(refused)
    return pl.sum_horizontal(is_set.cast(pl.UInt8) * bit for bit, is_set in bits.items())


def _method(spelling: str) -> str:
    operation = _OPERATION.fullmatch(
        spelling := unicodedata.normalize("NFKC", spelling).strip(" .").upper()
    )
    return operation[1] or operation[2] if operation else spelling


def _repeated(kept: pl.DataFrame) -> pl.DataFrame:
    repeats = kept["repeats"].cast(pl.UInt32, strict=False).fill_null(1).cast(pl.Int64)
    if repeats.sum() > _MOST_REPEATS:
        raise InputError(f"a few of its lines stand for over {_MOST_REPEATS:,} requests")
    return kept[np.repeat(np.arange(len(kept)), repeats.to_numpy())]


def _with_sizes(
    kept: pl.DataFrame, partial: pl.Series, ranges: pl.DataFrame | None
) -> pl.DataFrame:
    if "object_size" in kept:
        stated = parse_bytes(kept["object_size"].str.replace(BEFORE_TOTAL, ""))
        kept = kept.with_columns(object_size=stated)
    kept = kept.with_columns(size=_sent(kept, ranges), is_unlocated=partial)
    least = [pl.col("size")]
    for role, extra in (("length", 0), ("range_end", 1)):
        if role in kept:
            least.append(pl.col(role).cast(pl.UInt64, strict=False).cast(pl.Float64) + extra)
    whole = pl.max_horizontal(least)
    if ranges is None:
        if "object_size" in kept:
            whole = pl.when(pl.col("object_size") > 0).then("object_size").otherwise(whole)
            kept = kept.with_columns(stated=pl.col("object_size").fill_null(0))
        return kept.with_columns(whole=whole)
    announced = kept.select(pl.max_horizontal(least[: 1 + ("length" in kept)])).to_series()
    whole = pl.max_horizontal(whole, reach(ranges, announced))
    offsets, stated_size = ranges["first"].fill_null(0), pl.lit(0.0)
    for total in (ranges["total"], *([kept["object_size"]] if "object_size" in kept else [])):
        whole = pl.when(total > offsets.clip(0)).then(total).otherwise(whole)
        stated_size = pl.when(total > offsets.clip(0)).then(total).otherwise(stated_size)
    return kept.with_columns(
        whole=whole,
        stated=stated_size,
        offset=offsets,
        is_unlocated=partial & ranges["first"].is_null(),
    )


def _sent(kept: pl.DataFrame, ranges: pl.DataFrame | None) -> pl.Series:
    """Return the bytes sent, from the column that comes nearest to them."""
    for role in ("size", "length"):
        if role in kept:
            return parse_bytes(kept[role])
    whole = kept.get_column("object_size", default=pl.zeros(len(kept), eager=True))
    if ranges is None:
        return whole
    rest = whole - ranges["first"].fill_null(0)
    return ranges["asked"].cast(pl.Float64).fill_null(rest.cast(pl.Float64)).clip(0)


def _status(spelling: str) -> str:
    """Return the three digits of a status, however it is spelled, or "" if none was logged."""
    status = spelling.strip() if spelling.strip("- ") else ""
    with contextlib.suppress(ValueError):
        status = f"{float(status.replace(',', '.')):03.0f}"
    return status[:3]


def _is_wanted(status: str, options: LogOptions) -> bool:
    return status in options.statuses or f"{status[0]}xx" in options.statuses
