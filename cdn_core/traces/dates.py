"""Parses the text around a time of day: the date, the time zone, and AM or PM."""

import calendar
import datetime
import re
from typing import NamedTuple

_MONTHS = {
    name: number
    for number, names in enumerate(
        (
            "jan ene gen sty oca янв tamm led",
            "feb fév fev lut şub фев helm úno",
            "mar mär mrz mrt maa márc мар bře",
            "apr avr abr ápr kwi nis апр huht dub",
            "may mai mag mei maj máj мая май touk kvě",
            "jun juin giu jún cze haz июн kesä čvn",
            "jul juil lug júl lip tem июл hein čvc",
            "aug aoû aou ago agu sie ağu авг elo srp",
            "sep set sze wrz eyl сен syys zář",
            "oct okt ott out paź eki окт loka říj",
            "nov lis kas ноя marr",
            "dec déc dez dic des gru ara дек joul pro",
        ),
        start=1,
    )
    for name in names.split()
}
"""The number of each month, by the first three or four letters of its name in many languages."""
_ZONE_HOURS = {
    **dict.fromkeys(("", "z", "utc", "gmt", "wet"), 0),
    **{"bst": 1, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "aest": 10, "aedt": 11},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}
ZONE_NAMES = "|".join(filter(None, _ZONE_HOURS))
TIMESTAMP = r"\d\d:\d\d:\d\d|\d{4}-\d\d-\d\d|(?<![\w.])1\d{9}(?:\d{3}){0,3}(?!\w)"
"""Finds a clock time, a date or a Unix time anywhere in a text."""
_SUFFIX = re.compile(
    r"(?:(?P<half>[ap])\.?\s?m\b\.?)?\s*(?P<zone>[a-z_/]*)\s*"
    r"(?:(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?"
    r"\s*(?P<year>\d{4})?\s*(?:[(\[].*|utc)?"
)


class Day(NamedTuple):
    """The start of a day in Unix seconds, under both readings of a date like 03/04."""

    day_first: float | None
    """The start if the day is written before the month, or None if that gives no valid date."""
    month_first: float | None
    half: str | None
    """`a` or `p` if the time is on a 12-hour clock."""
    unknown_zone: str | None
    """The name of the time zone if its offset is not known, in which case UTC is assumed."""


UNREADABLE = Day(None, None, None, None)


def read_day(before: str, after: str) -> Day:
    """Parse the lower-case text that comes before and after the time of day."""
    suffix = _SUFFIX.fullmatch(after.strip(" ]"))
    if suffix is None:
        return UNREADABLE
    if suffix["sign"]:
        offset = float(suffix["sign"] + "60") * (
            60 * int(suffix["hours"]) + int(suffix["minutes"] or 0)
        )
    else:
        offset = 3600 * _ZONE_HOURS.get(suffix["zone"], 0)
    day_first, month_first = (
        None if start is None else start - offset
        for start in _starts(f"{before} {suffix['year'] or ''}")
    )
    is_known = suffix["sign"] or suffix["zone"] in _ZONE_HOURS
    return Day(day_first, month_first, suffix["half"], None if is_known else suffix["zone"])


def _starts(text: str) -> tuple[float | None, float | None]:
    """Return the date's midnight in UTC, read with the day first and with the month first."""
    numbers = re.findall(r"[0-9]+", text)
    words = re.findall(r"[^\W\d_]{3,}", text)
    months = [month for word in words if (month := _MONTHS.get(word[:4]) or _MONTHS.get(word[:3]))]
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    if months and len(numbers) == 2:
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return (_start(year, months[-1], day),) * 2
    if len(numbers) != 3:
        return None, None
    first, second, third = numbers
    if len(first) == 4:
        return (_start(first, second, third),) * 2
    day_first, month_first = _start(third, second, first), _start(third, first, second)
    # By convention, a date with dots has the day first.
    return day_first, None if re.search(r"\d\. ?\d", text) and day_first else month_first


def _start(year: str, month: str | int, day: str) -> float | None:
    century = 0 if len(year) != 2 else 1900 if year >= "70" else 2000
    try:
        date = datetime.date(int(year) + century, int(month), int(day))
    except (ValueError, OverflowError):
        return None
    return calendar.timegm(date.timetuple()) if date.year >= 1900 else None
