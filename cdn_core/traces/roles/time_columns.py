"""Finds the columns that could say when a request came, as opposed to how long it took."""

import itertools

import polars as pl

from cdn_core.scenario.log_options import LogOptions
from cdn_core.traces.dates import ZONE_NAMES
from cdn_core.traces.roles import names
from cdn_core.traces.roles.values import Sample, is_ordered, matching, mostly, present
from cdn_core.traces.times import EARLIEST, LATEST, TimeReader

_CLOCK_ALONE = r"(?i)\d\d?:\d\d(:\d\d([.,]\d+)?)?\s*([ap]m|z|[+-][\d:]+)?"
_AFTERWARDS = {"end", "ended", "finish", "finished", "stop", "receive", "ingested", "updated"}
"""Words that mark a time later than the request's arrival. Such a column is the second choice."""
_WEEKDAY, _MONTH = r"(?:[^\W\d_]{2,9}[.,]? )?", r"[^\W\d_]{3,9}\.?"
_TIME_OF_DAY = rf"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: [ap]m)?(?: (?:{ZONE_NAMES}|[+-]\d\d:?\d\d))?"
_SPACED = (
    rf"(?i)\[?(?:{_WEEKDAY}(?:{_MONTH} \d\d?|\d\d?\.? {_MONTH}) {_TIME_OF_DAY} \d{{4}}"
    rf"|(?:{_WEEKDAY}(?:{_MONTH} \d\d?,?|\d\d?\.? {_MONTH}) \d{{4}},?|\d{{4}} {_MONTH} \d\d?"
    rf"|\d{{1,4}}[-/.]\w{{1,3}}[-/.]\d{{1,4}},?) {_TIME_OF_DAY})\]?"
)
"""A time that has spaces in it, as C's `ctime`, HTTP and `date` write it."""
_YEAR = 366 * 86_400


def time_candidates(sample: Sample, options: LogOptions) -> tuple[dict[str, int], list[str]]:
    """Return the candidates of the most convincing kind, with their ranks.

    If the candidates hold only days, the second result names the column with the time of day.
    """
    times = {name: found for name in sample if (found := parsed_times(name, sample, options))}
    ranks = {
        name: rank + names.EXACT * bool(_AFTERWARDS & {*names.words(name)})
        for name, rank in names.ranked("time", times).items()
    }
    dates = [name for name in times if _are_dates(times[name], sample, name, name in ranks)]
    days = [name for name in dates if not mostly(r".*:.*|[\d.,]{11}.*|\d{9}.*", sample[name])]
    clocks = [] if options.time_format else matching(_CLOCK_ALONE, sample)
    if days and clocks and days == dates:
        day = next((name for name in ranks if name in days), days[0])
        return {day: 0}, [next(iter(names.ranked("time", clocks)), clocks[0])]
    moments = [name for name in dates if name not in days]
    counters = [name for name in times if name not in dates and is_ordered(times[name])]
    # A duration is in no order, but neither are the times of a table that is sorted by viewer.
    has_rival = any(len({*_steps(times[name])}) > 1 for name in counters if len(times[name]) > 9)
    for group in (
        [name for name in moments if name in ranks],
        [name for name in counters if ranks.get(name, names.EXACT) < names.EXACT],
        [name for name in moments if not names.is_heading(name) and is_ordered(times[name])],
        [name for name in moments if not names.is_heading(name)],
        [name for name in counters if name in ranks],
        [name for name in days if name in ranks or not names.is_heading(name)],
        [name for name in ranks if not has_rival and _is_plainly_time(name, ranks[name])],
    ):
        if group:
            return {name: ranks.get(name, 0) for name in group}, []
    return {}, []


def spaced_time(sample: Sample) -> list[str]:
    """Find the unnamed columns into which a table's spaces have cut one time, if over two."""
    numbered = {int(name): name for name in sample if name.isdecimal()}
    clocks = matching(r"\d\d?:\d\d[\d:.,]*\]?", {n: sample[n] for n in numbered.values()})
    spans = [
        range(int(clock) - before, int(clock) + after + 1)
        for clock in clocks[:1]
        for before, after in itertools.product((3, 2, 1), (3, 2, 1, 0))
    ]
    for span in sorted(spans, key=len, reverse=True):
        if len(span) > 2 and {*span} <= {*numbered}:
            columns = [numbered[number] for number in span]
            joined = list(map(" ".join, zip(*(sample[name] for name in columns), strict=True)))
            if mostly(_SPACED, joined) and parsed_times("", {"": joined}, LogOptions()):
                return columns
    return []


def parsed_times(name: str, sample: Sample, options: LogOptions) -> list[float]:
    """Parse a column's values as times. The list is empty unless most of them can be parsed."""
    texts = present(sample[name])
    if not mostly(r".{0,60}\d.{0,60}", texts) or mostly(r"(\w+ )?(/|\w+://).*", texts):
        return []
    read = TimeReader(options).read(pl.Series(texts, dtype=pl.String))
    either = read["dmy"].fill_null(read["mdy"]).drop_nulls()
    return either.to_list() if len(either) > len(texts) / 2 else []


def _are_dates(times: list[float], sample: Sample, name: str, is_named: bool) -> bool:
    """Tell whether these times are dates.

    Hashes and sizes can be as large as Unix times, but unlike a log's times they lie far apart.
    """
    low, middle, high = (sorted(times)[len(times) * quarter // 4] for quarter in (1, 2, 3))
    is_spelled = not mostly(r"[\d.]+", sample[name])
    is_close = high - low < _YEAR or is_ordered(times)
    return EARLIEST < middle < LATEST and (is_named or is_spelled or is_close)


def _is_plainly_time(name: str, rank: int) -> bool:
    units = {"time", "timestamp", "ts", "start", "s", "ms", "us", "ns", "sec", "seconds"}
    return rank < names.EXACT or {*names.words(name)} <= units


def _steps(times: list[float]) -> list[float]:
    return [later - time for time, later in itertools.pairwise(times)]
