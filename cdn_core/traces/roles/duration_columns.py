"""Finds the column that says how long each whole response took, and works out its unit.

The time to the first byte and the time that an upstream server took are not durations. A unit comes
from the user, the values' own suffixes, the vendor or the heading. Failing those it is inferred
from the values, with a note. A column whose unit stays open is left out, also with a note.
"""

import functools
import itertools
import re
import statistics
from collections.abc import Callable, Mapping, Sequence

import polars as pl

from cdn_core.errors import InputError
from cdn_core.scenario.log_options import LogOptions
from cdn_core.traces.byte_counts import parse_bytes
from cdn_core.traces.durations import (
    LARGE_BYTES,
    NUMBER,
    SECONDS_IN,
    WITH_UNIT,
    Timing,
    parse_durations,
)
from cdn_core.traces.roles import names
from cdn_core.traces.roles.time_columns import parsed_times
from cdn_core.traces.roles.values import Sample, matching, mostly, present
from cdn_core.traces.roles.vendor_columns import Vendor
from cdn_core.traces.times import EARLIEST, LATEST

_KNOWN_UNITS = {
    "requesttime": "s",  # nginx.org/en/docs/http/ngx_http_log_module.html
    "rt": "s",  # docs.nginx.com/nginx/admin-guide/monitoring/logging
    "reqtime": "s",  # ltsv.org
}
"""The headings whose unit is fixed by convention."""
_UNIT_WORDS = {
    "s": "s sec secs second seconds",
    "ms": "ms msec msecs milli millis millisec millisecond milliseconds",
    "us": "us µs μs usec usecs micro micros microsec microsecond microseconds",
    "ns": "ns nsec nano nanos nanosec nanosecond nanoseconds",
}
_UNIT_OF_WORD = {word: unit for unit, words in _UNIT_WORDS.items() for word in words.split()}
_NGINX_NAMES = {"timelocal", "timeiso8601", "msec", "bodybytessent", "remoteaddr", "reqtime"}
"""These show that nginx wrote a log. All of nginx's times are those of writing the line."""
_END_WORDS = {"end", "ended", "finish", "finished", "completed"}
_NGINX_SECONDS = r"[0-9]{1,5}\.[0-9]{3}"
"""How nginx writes `$request_time`, which tells it from other fields that have no name."""
_NGINX_TIME = r"\[?\d\d/\w+/\d{4}:.*|\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d[+-]\d\d:\d\d"

_USUAL_RATES = (2e5, 1e10)
"""The bits a second between which the median viewer of large responses is taken to lie."""
_FEWEST_OVERTAKINGS = 5
"""So many records must be out of order before their order is taken as evidence of a unit."""

Roles = Mapping[str, list[str]]
Times = Callable[[], Sequence[float]]
"""Returns the times of the sample, which are parsed only if they are needed."""


def timed(
    sample: Sample, roles: Roles, options: LogOptions, vendor: Vendor | None = None
) -> tuple[dict[str, list[str]], Timing]:
    """Return the roles with any `duration` or `other_time` settled, and what they mean."""
    others = {role: found for role, found in roles.items() if role != "duration"}
    if roles.get("duration") == []:
        return others, Timing()
    taken = {name for found in others.values() for name in found}
    free = {name: found for name, found in sample.items() if name not in taken}
    times = functools.cache(lambda: _times(sample, roles, options))
    columns = roles.get("duration") or _named(free) or _ends(free, options) or _unnamed(free, times)
    if not (columns := columns or _named_but_empty(free)):
        return others, Timing()
    texts = sample[name := columns[0]]
    if _are_moments(name, sample, options):
        return {**others, "other_time": columns}, Timing()
    if present(texts) and not mostly(f"{NUMBER}|{WITH_UNIT}", texts):
        if options.duration_column:
            raise InputError(f"duration_column: {present(texts)[0]!r:.60} is not a duration")
        return others, Timing()
    timing, is_settled = _timing(name, sample, roles, options, vendor, times)
    return ({**others, "duration": columns} if is_settled else others), timing


def _timing(
    name: str,
    sample: Sample,
    roles: Roles,
    options: LogOptions,
    vendor: Vendor | None,
    times: Times,
) -> tuple[Timing, bool]:
    """Return what the durations in a column mean, and whether that is settled."""
    texts, sizes = sample[name], sample[roles["size"][0]] if roles.get("size") else []
    if (thousands := _thousands(texts, sizes)) is None:
        note = (
            f"Column {name} was left out, because the comma in {present(texts)[0]} may part"
            " thousands or decimals. Export its numbers without commas."
        )
        return Timing(note=note), False
    marks = _time_marks(sample, roles, name, vendor)
    if unit := options.duration_unit or _stated_unit(name, texts, vendor):
        note = (
            f"Column {name} has no name, and was read as the time that each whole response took."
            " If it is another timer, set duration_column (--duration-column) to none."
        )
        is_guess = name.isdecimal() and not options.duration_column
        return Timing(unit, marks, thousands, note if is_guess else ""), True
    texts = [text.replace(thousands, "") for text in texts]
    by_order = _unit_by_order(texts, times())
    if unit := by_order or _unit_by_rates(texts, sizes):
        why = "the order of the lines" if by_order else "the viewers' rates"
        note = (
            f"The durations in column {name} were read in {unit}, the only unit that fits {why}."
            " If that is wrong, set duration_unit (--duration-unit)."
        )
        return Timing(unit, "start" if by_order else marks, thousands, note), True
    note = (
        f"Column {name} was left out, because the unit of its durations is not known."
        " Set duration_unit (--duration-unit) to s, ms, us or ns."
    )
    return Timing(note=note), False


def _named(free: Sample) -> list[str]:
    fitting = matching(f"{NUMBER}|{WITH_UNIT}", free)
    ranks = {name: _rank(name) for name in fitting}
    found = sorted((rank, name) for name, rank in ranks.items() if rank is not None)
    # A bare `time` is a duration only if its heading or its values have a unit.
    bare = [
        name
        for name in fitting
        if names.plain(_without_unit(name)) == "time"
        and (_unit_in(name) or mostly(WITH_UNIT, free[name]))
    ]
    return [*(name for _, name in found), *bare][:1]


def _named_but_empty(free: Sample) -> list[str]:
    """Find a duration's heading over no values, since the later records may have some."""
    empty = (name for name, found in free.items() if not present(found))
    return [name for name in empty if _rank(name) is not None][:1]


def _ends(free: Sample, options: LogOptions) -> list[str]:
    """Find a second timestamp, which says when the response ended."""
    found = names.ranked("other_time", free)
    return [name for name in found if _are_moments(name, free, options)][:1]


def _unnamed(free: Sample, times: Times) -> list[str]:
    """Find a duration by its spelling, or else by the order of the lines.

    Of nginx's timers, the whole request's is the longest, and is never missing.
    """
    unnamed = {name: found for name, found in free.items() if name.isdecimal()}
    full = {name: found for name, found in unnamed.items() if "-" not in found}
    found = matching(rf"{_NGINX_SECONDS}|{NUMBER}[mµun]?s", full, 0.9)
    totals = {n: parse_durations(pl.Series(free[n], dtype=pl.String), "s").sum() for n in found}
    longest = sorted(found, key=lambda name: -totals[name])[:1]
    return (
        longest
        or [name for name in matching(NUMBER, full) if _unit_by_order(full[name], times())][:1]
    )


def _thousands(texts: Sequence[str], sizes: Sequence[str]) -> str | None:
    """Return the mark that parts thousands in `1,250` or `1.250`, "" if it is a decimal mark, and
    None if nothing tells.
    """
    numbers = present(texts)
    for mark in ",.":
        marked = [text for text in numbers if mark in text]
        grouped = rf"[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+"
        if not marked or not all(re.fullmatch(grouped, text) for text in marked):
            continue
        # Sizes are whole. Fixed decimals would be in every number, and others would not end in 0.
        has_bare = mark == "," and any(text.isdecimal() and text != "0" for text in numbers)
        if any(re.fullmatch(grouped, size) for size in sizes) or any(
            text.count(mark) > 1 or (has_bare and text.endswith("0")) for text in marked
        ):
            return mark
        if mark == ",":
            return None
    return ""


def _stated_unit(name: str, texts: Sequence[str], vendor: Vendor | None) -> str | None:
    if mostly(WITH_UNIT, [text for text in texts if text != "0"]):
        return "s"
    if (
        vendor
        and vendor.duration_unit
        and names.plain(name) in map(names.plain, vendor.duration_names)
    ):
        return vendor.duration_unit
    if name.isdecimal() and mostly(_NGINX_SECONDS, texts, 0.9):
        return "s"
    # The W3C format counts seconds. IIS counts milliseconds instead, but only whole ones.
    if names.plain(name) == "timetaken" and any(re.search(r"[.,]\d*[1-9]", t) for t in texts):
        return "s"
    return _unit_in(name) or _KNOWN_UNITS.get(names.plain(name.rpartition(".")[2]))


def _unit_in(name: str) -> str | None:
    words = names.words(re.sub(r"([MUN])Sec", r"\1sec", name))
    return _UNIT_OF_WORD.get(words[-1]) if len(words) > 1 else None


def _rank(name: str) -> int | None:
    """Return how well a heading fits a duration, whatever unit it ends with."""
    return names.rank("duration", _without_unit(name))


def _without_unit(name: str) -> str:
    if not _unit_in(name):
        return name
    return re.sub(r"(?:[\W_]+in)?(?:[\W_]+[^\W_]+|(?:In)?(?:[MUN]Sec|[A-Z]+[a-z]*))\W*$", "", name)


def _time_marks(sample: Sample, roles: Roles, duration: str, vendor: Vendor | None) -> str:
    time = "+".join(roles["time"])
    if vendor and vendor.end_times:
        return "end" if names.plain(time) in map(names.plain, vendor.end_times.split()) else "start"
    if vendor or {"start", "started", "begin"} & {*names.words(time)}:
        return "start"
    is_nginx = _NGINX_NAMES & {names.plain(name.rpartition(".")[2]) for name in sample}
    is_like_nginx = (
        time.isdecimal()
        and mostly(_NGINX_TIME, sample[time])
        and mostly(_NGINX_SECONDS, sample[duration], 0.9)
    )
    return "end" if is_nginx or is_like_nginx or _END_WORDS & {*names.words(time)} else "start"


def _are_moments(name: str, sample: Sample, options: LogOptions) -> bool:
    """Tell whether a column holds dates. Durations in nanoseconds can be as large as Unix times."""
    is_named = _rank(name) is not None
    if (name.isdecimal() or is_named) and mostly(f"{NUMBER}|{WITH_UNIT}", sample[name]):
        return False
    times = parsed_times(name, sample, options)
    return bool(times) and EARLIEST < statistics.median(times) < LATEST


def _times(sample: Sample, roles: Roles, options: LogOptions) -> list[float]:
    joined = map(" ".join, zip(*(sample[name] for name in roles["time"]), strict=True))
    return parsed_times("time", {"time": list(joined)}, options)


def _unit_by_order(texts: Sequence[str], times: Sequence[float]) -> str | None:
    """Return the one unit in which the durations put the lines in the order of their ends.

    Apache logs the start of a request but writes the line at its end, so long ones appear late.
    """

    def overtakings(moments: Sequence[float]) -> int:
        # A timestamp may have been rounded down by up to a second.
        return sum(later < time - 1 for time, later in itertools.pairwise(moments))

    if len(times) != len(texts) or overtakings(times) < _FEWEST_OVERTAKINGS:
        return None
    starts, column = pl.Series(times), pl.Series(texts, dtype=pl.String)
    ends = {unit: starts + parse_durations(column, unit) for unit in SECONDS_IN}
    fitting = [unit for unit in ends if not overtakings(ends[unit].to_list())]
    return fitting[0] if len(fitting) == 1 else None


def _unit_by_rates(texts: Sequence[str], sizes: Sequence[str]) -> str | None:
    """Return the one unit in which large responses reach their viewers at a usual rate."""
    if not sizes:
        return None
    sent = parse_bytes(pl.Series(sizes, dtype=pl.String))
    numbers = parse_durations(pl.Series(texts, dtype=pl.String), "ns") / SECONDS_IN["ns"]
    rates = [8 * s / n for s, n in zip(sent, numbers, strict=True) if n and s >= LARGE_BYTES]
    if not rates:
        return None
    low, high = _USUAL_RATES
    rate = statistics.median(rates)
    fitting = [unit for unit, seconds in SECONDS_IN.items() if low <= rate / seconds <= high]
    return fitting[0] if len(fitting) == 1 else None
