"""Parses timestamps in any usual spelling into Unix seconds.

Numbers are scaled by their unit. Polars parses the common spellings of dates directly. Any other
date is split into its time of day and the text around it, which `dates` parses once for each day.
"""

import datetime
import functools
import re

import polars as pl

from cdn_core.errors import InputError
from cdn_core.scenario.log_options import LogOptions
from cdn_core.traces.dates import read_day
from cdn_core.traces.separators import without_separators

ORDERS = ("dmy", "mdy")
"""The two ways to read a date like 03/04: with the day first, or with the month first."""
EARLIEST = 3e8
"""The smallest number of seconds that is taken for a Unix time. It falls in 1979."""
LATEST = 5e9
"""The largest such number, which falls in 2128."""

_UNITS = {"days": 86_400.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_NUMBER = r"^[+-]?[0-9][0-9.,' \u00a0\u202f]*(?:[eE][+-]?[0-9]+)?$"
_COMPACT = r"^((?:19|20)\d\d[01]\d[0-3]\d)[t_ -]?([0-2]\d)([0-5]\d)([0-6]\d)($|[.,z+ -])"
_DOTTED = r"(\d[ t]+\d\d?)[.h-](\d\d)[.m-](\d\d)($|[^0-9])"
_CLOCK = (
    r"^(?<before>.*?)[ t:_,-](?<hour>[0-9]{1,2}):(?<minute>[0-9]{2})"
    r"(?::(?<second>[0-9]{2}(?:[.,][0-9]+)?))?(?<after>.*)$"
)
_USUAL = {
    r"^[0-9]{4}-[0-9-]{5}T[0-9:.]+[Z+-]": "%+",
    r"^[0-9]{4}-[0-9-]{5} [0-9:.]+$": "%Y-%m-%d %H:%M:%S%.f",
    r"^[0-9]{4}-[0-9-]{5}T[0-9:.]+$": "%Y-%m-%dT%H:%M:%S%.f",
    r"^[0-9]{2}/[A-Z][a-z]{2}/[0-9]{4}:": "%d/%b/%Y:%H:%M:%S %z",
}
"""The formats that Polars parses quickly, each under a pattern for how such a time begins."""
_SPREADSHEET_DAYS = (25_569, 73_051)
"""The years 1970 to 2100, in the day numbers that spreadsheets use for dates."""


class TimeReader:
    """Reads the times of one file. The first block decides the unit of numeric times."""

    def __init__(
        self, options: LogOptions, *, heading: str = "", from_spreadsheet: bool = False
    ) -> None:
        self._pattern = options.time_format
        named = re.search(r"(?:[\W_]([mun]s)|[a-z]([MUN]s))\)?$", heading)
        unit = options.time_unit or (named and (named[1] or named[2]).lower())
        self._unit = _UNITS[unit] if unit else None
        self._is_unix = False
        self._from_spreadsheet = from_spreadsheet
        self._unknown_zones: set[str] = set()

    def read(self, texts: pl.Series) -> pl.DataFrame:
        """Return a column of seconds for each of `ORDERS`, with null where that reading fails."""
        distinct, places = texts, None
        if texts.head(5000).n_unique() < len(texts.head(5000)) / 2:
            distinct = texts.unique(maintain_order=True).drop_nulls()
            places = texts.cast(pl.Enum(distinct)).to_physical()
        distinct = distinct.str.strip_chars(" \t\u00a0[]")
        sample = distinct.drop_nulls().head(200)
        if self._pattern:
            found = [self._by_pattern(text) for text in distinct]
            times = _either_order(pl.Series(found, dtype=pl.Float64))
        elif _mostly(sample.str.contains(_NUMBER) & ~_looks_like_a_date(sample)):
            times = _either_order(self._numbers(distinct, sample))
        else:
            times = self._dates(distinct, sample)
        return times if places is None else times.select(pl.all().gather(places))

    def _by_pattern(self, text: str | None) -> float | None:
        try:
            moment = datetime.datetime.strptime(text or "", self._pattern or "")
        except (ValueError, re.error):
            return None
        return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()

    def _numbers(self, texts: pl.Series, sample: pl.Series) -> pl.Series:
        numbers = texts.cast(pl.Float64, strict=False)
        if numbers.null_count() > texts.null_count():
            numbers = without_separators(texts).cast(pl.Float64, strict=False)
        if self._unit is None and numbers.count():
            typical = float(numbers.quantile(0.5, "lower"))  # type: ignore[arg-type]
            self._unit = self._detect_unit(typical, sample)
            self._is_unix = EARLIEST < typical * self._unit < LATEST
        seconds = numbers * (self._unit or 1.0)
        if self._is_unix and not seconds.is_between(EARLIEST, LATEST).all():
            # Joined logs may count in different units, and a Unix time's size tells which.
            for unit in (1.0, 1e-3, 1e-6, 1e-9):
                fits = (numbers * unit).is_between(EARLIEST, LATEST).fill_null(False)
                seconds = (numbers * unit).zip_with(fits, seconds)
        return seconds.set(~(seconds.abs() < 1e11).fill_null(True), None)

    def _detect_unit(self, typical: float, sample: pl.Series) -> float:
        if _mostly(sample.str.contains(r"^\d[.,]\d{0,6}[eE]\+?(?:0?[89]|1\d)$")):
            raise InputError(f"the time {sample[0]!r} has lost digits; export it as a plain number")
        could_be_days = _SPREADSHEET_DAYS[0] < typical < _SPREADSHEET_DAYS[1] and _mostly(
            sample.str.contains(r"^\d{5}[.,]\d{5}")
        )
        if could_be_days and self._from_spreadsheet:
            raise InputError(
                f"the time {sample[0]!r} may be a spreadsheet's days; set time_unit to days or s"
            )
        return next((unit for unit in (1.0, 1e-3, 1e-6) if typical * unit < 1e11), 1e-9)

    def _dates(self, texts: pl.Series, sample: pl.Series) -> pl.DataFrame:
        for shape, pattern in _USUAL.items():
            if len(sample) and re.match(shape, sample[0]):
                moments = texts.str.to_datetime(pattern, time_unit="us", strict=False, cache=False)
                if moments.null_count() == texts.null_count():
                    return _either_order(moments.to_physical() / 1e6)
        texts = texts.str.to_lowercase()
        if not _mostly(sample.str.contains(r"\d:\d\d")):
            texts = texts.str.replace(_COMPACT, "$1 $2:$3:$4$5").str.replace(_DOTTED, "$1:$2:$3$4")
        parts = texts.str.extract_groups(_CLOCK).struct.unnest()
        no_clock = texts.set(texts.str.contains(":").fill_null(False), None)
        parts = parts.with_columns(
            pl.col("before").fill_null(no_clock).fill_null(""),
            pl.col("after").fill_null(""),
            pl.col("hour", "minute", "second").str.replace(",", ".").cast(pl.Float64).fill_null(0),
        )
        hour, minute, second = pl.col("hour"), pl.col("minute"), pl.col("second")
        half_days = (pl.col("half") == "p").cast(pl.Int64)
        hours = pl.when(half_days.is_null()).then(hour).otherwise(hour % 12 + 12 * half_days)
        is_valid = (hour <= 24) & (minute < 60) & (second < 61)
        clock = pl.when(is_valid).then(3600 * hours + 60 * minute + second)
        days = self._days(parts.select("before", "after").unique())
        joined = parts.join(days, ["before", "after"], how="left", maintain_order="left")
        return joined.select(pl.col(order) + clock for order in ORDERS)

    def _days(self, spellings: pl.DataFrame) -> pl.DataFrame:
        days = [_read_day(before, after) for before, after in spellings.iter_rows()]
        self._unknown_zones |= {d.unknown_zone for d in days if d.unknown_zone and d.day_first}
        if len(self._unknown_zones) > 1:
            zones = " and ".join(sorted(self._unknown_zones)[:2]).upper()
            raise InputError(f"the time zones {zones} are not known; write offsets like +02:00")
        schema = {"dmy": pl.Float64, "mdy": pl.Float64, "half": pl.String}
        return spellings.hstack(pl.DataFrame([day[:3] for day in days], schema, orient="row"))


_read_day = functools.lru_cache(4096)(read_day)


def _mostly(flags: pl.Series) -> bool:
    return bool(flags.sum() > len(flags) / 2)


def _looks_like_a_date(texts: pl.Series) -> pl.Series:
    dotted = r"^\d\d?\. ?\d\d?\. ?\d\d|^\d{4}\.\d\d?\.\d"
    return texts.str.contains(_COMPACT) | texts.str.contains(dotted)


def _either_order(seconds: pl.Series) -> pl.DataFrame:
    return pl.DataFrame(dict.fromkeys(ORDERS, seconds))
