"""Parses how long responses took, from numbers in any unit and from spellings like `1m3.5s`."""

import re
from typing import NamedTuple

import polars as pl

from cdn_core.traces.separators import without_separators

SECONDS_IN = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
NUMBER = r"[0-9]+(?:[.,' \u00a0\u202f][0-9]{3})*(?:[.,][0-9]+)?(?:[eE][+-]?[0-9]+)?"

_SUFFIXES = {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9, "s": 1, "m": 60, "h": 3600}
"""The units of pkg.go.dev/time#ParseDuration. Google's logs and Heroku's use some of them too."""
_PART = rf"([0-9]+(?:[.,][0-9]+)?) ?({'|'.join(_SUFFIXES)})"
_CLOCK = r"([0-9]+):([0-5][0-9]):([0-5][0-9](?:[.,][0-9]+)?)"
WITH_UNIT = rf"(?:{_PART})+|{_CLOCK}"
"""Matches a duration that needs no heading to say its unit."""

LARGE_BYTES = 10**6
"""Smaller responses fit in a socket's buffer, so their durations say little of the rate."""
_LONGEST = 86_400
"""Longer durations are cut to this, so that one damaged value cannot stretch the log."""


class Timing(NamedTuple):
    """What a layout's durations and timestamps mean."""

    unit: str = "s"
    """The unit of the durations that are plain numbers."""
    time_marks: str = "start"
    """Whether a timestamp is the `start` or the `end` of its response."""
    thousands: str = ""
    """The comma or the point, if a number like `1,250` or `1.250` is known to be whole."""
    note: str = ""
    """What the user should know of a column that was left out, or whose unit was inferred."""


def parse_durations(texts: pl.Series, unit: str, thousands: str = "") -> pl.Series:
    """Parse durations into seconds. One that is missing or cannot be read becomes 0."""
    if thousands:
        texts = texts.str.replace_all(thousands, "", literal=True)
    seconds = texts.cast(pl.Float64, strict=False) * SECONDS_IN[unit]
    if (seconds.is_null() & (texts.str.len_bytes() > 1)).any():
        texts = without_separators(texts.str.normalize("NFKC"))
        seconds = texts.cast(pl.Float64, strict=False) * SECONDS_IN[unit]
        for suffix in ("s", "ms"):  # These are so common that they are not left to Python.
            number = texts.str.strip_suffix(suffix).cast(pl.Float64, strict=False)
            seconds = seconds.fill_null(number * SECONDS_IN[suffix])
        if spelled := {t: _spelled(t) for t in texts.filter(seconds.is_null()).unique() if t}:
            others = texts.replace_strict(spelled, default=None, return_dtype=pl.Float64)
            seconds = seconds.fill_null(others)
    return seconds.fill_nan(0).fill_null(0).clip(0, _LONGEST)


def with_durations(
    records: pl.DataFrame, timing: Timing, other_times: pl.DataFrame | None
) -> pl.DataFrame:
    """Put each record's `duration` in seconds, and tell in `is_end` whether its time is the end.

    `other_times` is the records' `other_time`, as `TimeReader` has read it.
    """
    if other_times is not None:
        # Of the two readings of a date like 03/04, the wrong one can be a month off at midnight.
        first, second = (other_times[order] - records[order] for order in other_times.columns)
        later = second.zip_with((second.abs() < first.abs()).fill_null(False), first)
        later = later.fill_null(second).fill_null(0)
        return records.with_columns(duration=later.abs().clip(0, _LONGEST), is_end=later < 0)
    if "duration" not in records:
        return records
    seconds = parse_durations(records["duration"], timing.unit, timing.thousands)
    return records.with_columns(duration=seconds, is_end=timing.time_marks == "end")


def _spelled(text: str) -> float:
    if clock := re.fullmatch(_CLOCK, text):
        return 3600 * float(clock[1]) + 60 * float(clock[2]) + float(clock[3])
    if not re.fullmatch(WITH_UNIT, text):
        return 0.0
    return sum(float(number) * _SUFFIXES[unit] for number, unit in re.findall(_PART, text))
