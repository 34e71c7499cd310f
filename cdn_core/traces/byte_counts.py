"""Parses numbers of bytes, as servers log them and as spreadsheets save them."""

import contextlib
import re

import polars as pl

from cdn_core.scenario.units import parse_size

_GROUPED = re.compile(r"\d{1,3}([.,' \u00a0\u202f]\d{3})+")
"""A whole number with separators between its thousands."""


def parse_bytes(sizes: pl.Series) -> pl.Series:
    """Parse sizes into bytes. A size that cannot be read becomes 0."""
    if sizes.dtype == pl.Float64:
        return sizes
    plain = sizes.cast(pl.Int64, strict=False).clip(0).cast(pl.Float64)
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
            return float(size) if 0 <= (size := round(parse(text.lower()))) < 2**63 else 0.0
    return 0.0
