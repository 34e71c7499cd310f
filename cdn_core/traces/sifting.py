"""Keeping the records that are requests, and counting the others by reason."""

import contextlib
import re
from collections import Counter

import polars as pl

from cdn_core.scenario.log_options import LogOptions
from cdn_core.scenario.units import parse_size

MALFORMED, NO_TIME = UNREADABLE = ("malformed", "unreadable time")

_GROUPED = re.compile(r"\d{1,3}([.,' \u00a0\u202f]\d{3})+")


def sift(records: pl.DataFrame, options: LogOptions, skipped: Counter[str]) -> pl.DataFrame:
    """`records` has a layout's columns, and the times as `TimeReader` gives them."""
    name = pl.col("id")
    if records["id"].head(20).str.contains(r"^[A-Z]+ \S+ HTTP/").any():
        parts = name.str.extract_groups(r"^(?:([A-Z]+) )?(.*?)(?: HTTP/\S+)?$").struct
        records = records.with_columns(method=parts[0], id=parts[1])
    if not options.keep_query and records["id"].str.contains("?", literal=True).any():
        is_url = name.str.contains(r"^(?:/|\w+://|[^\s?]*\.\w+\?)")
        name = pl.when(is_url).then(name.str.splitn("?", 2).struct[0]).otherwise(name)
    reason = (
        pl.when(pl.col("time").is_null())
        .then(pl.lit(MALFORMED))
        .when(pl.col("dmy").is_null() & pl.col("mdy").is_null())
        .then(pl.lit(NO_TIME))
        .when(pl.col("id").fill_null("").is_in(["", "-"]))
        .then(pl.lit("no content id"))
    )
    if "method" in records and "ALL" not in options.methods:
        spellings = records["method"].unique().drop_nulls()
        refused = [m for m in spellings if m and m.strip().upper() not in options.methods]
        reason = reason.when(pl.col("method").is_in(refused)).then(pl.lit("other method"))
    if "status" in records and "all" not in options.statuses:
        spellings = records["status"].unique().drop_nulls()
        refused = [s for s in spellings if s.strip("- ") and not _is_wanted(s.strip(), options)]
        reason = reason.when(pl.col("status").is_in(refused)).then(pl.lit("other status"))
    kept = records.with_columns(id=name)
    reasons = kept.select(reason).to_series()
    if reasons.count():
        skipped.update(dict(sorted(reasons.drop_nulls().value_counts().iter_rows())))
        kept = kept.filter(reasons.is_null())
    return kept.with_columns(size=_bytes(kept["size"]) if "size" in kept else 0.0)


def _is_wanted(status: str, options: LogOptions) -> bool:
    return status[:3] in options.statuses or f"{status[0]}xx" in options.statuses


def _bytes(sizes: pl.Series) -> pl.Series:
    """Zero where the size is not known."""
    if sizes.dtype == pl.Float64:
        return sizes
    plain = sizes.cast(pl.UInt64, strict=False).cast(pl.Float64)
    if not plain.has_nulls():
        return plain
    spelled = {text: _spelled_size(text) for text in sizes.filter(plain.is_null()).unique() if text}
    return plain.fill_null(sizes.replace_strict(spelled, default=0.0, return_dtype=pl.Float64))


def _spelled_size(text: str) -> float:
    if _GROUPED.fullmatch(text := text.strip()):  # Bytes are whole, so these are not decimals.
        return float(re.sub(r"\D", "", text))
    text = text.replace(",", "" if "." in text else ".")
    for parse in (float, parse_size):
        with contextlib.suppress(ValueError, OverflowError):
            return float(size) if 0 <= (size := round(parse(text))) < 2**63 else 0.0
    return 0.0
