"""Tests what a column holds, by looking at a sample of its values."""

import itertools
import re
import statistics
from collections.abc import Mapping, Sequence

from cdn_core.traces import ranges

Sample = Mapping[str, Sequence[str]]
"""The text of each column in the same few records, with "" where a record has none."""

METHOD = r"(?i:GET|HEAD|POST|PUT|DELETE|OPTIONS|PATCH|CONNECT|PURGE|PROPFIND|TRACE)"
STATUS = r"(?:101|20[0-7]|30[0-8]|4[0-2]\d|44\d|49\d|5[0-3]\d)(?:[.,]0+| \D.*)?"
STATUS += r"|[1-5][.,]\d+[eE]\+?0?2"  # As a spreadsheet may write it.
REQUEST = rf"{METHOD} +(?:/|\w+://).*"
PATH = rf"{REQUEST}|/.*"
URL = rf"{PATH}|\w+://.*|[^\s]*\w\.[A-Za-z]\w{{1,3}}"
ADDRESS = r"(?:\d+\.){3}\d+(?::\d+)?|\[?[0-9a-fA-F]*:[0-9a-fA-F]*:[0-9a-fA-F:.]*(?:\]:\d+)?"
DOMAIN = r"(?:[\w-]+\.)+[A-Za-z][\w-]+\.?(?::\d+)?|[A-Za-z][\w-]*:\d+|localhost"
WHOLE = r"\d{1,15}"
RANGE = r"(?:\d+-\d*|-\d+)(?:[,/].*)?"
RANGE_HEADER = rf"{ranges.UNIT}{RANGE}"

_MOST_SITES = 20
"""A column with more distinct host names than this in a sample names clients, and not sites."""
_HEADER_SLACK = 0.01
"""The share by which two sizes of one content may differ, since some servers count their headers.
"""


def present(values: Sequence[str]) -> list[str]:
    return [value for value in values if value not in ("", "-")]


def mostly(pattern: str, values: Sequence[str], share: float = 0.6) -> bool:
    """Tell whether more than `share` of the values that are present match the pattern in full."""
    known, matches = present(values), re.compile(pattern).fullmatch
    return sum(bool(matches(value)) for value in known) > share * len(known)


def matching(pattern: str, sample: Sample, share: float = 0.6) -> list[str]:
    """Return the names of the columns whose values mostly match the pattern."""
    return [name for name, values in sample.items() if mostly(pattern, values, share)]


def varies(values: Sequence[str]) -> bool:
    return len(set(present(values))) > 1


def is_ordered(numbers: Sequence[float]) -> bool:
    """Tell whether the numbers nearly always rise, or nearly always fall."""
    rises = [b > a for a, b in itertools.pairwise(numbers) if a != b]
    return bool(rises) and max(sum(rises), len(rises) - sum(rises)) >= 0.85 * len(rises)


def wholes(values: Sequence[str]) -> list[int]:
    return [int(value) for value in values if re.fullmatch(WHOLE, value)]


def as_digits(values: Sequence[str]) -> list[str]:
    """Write whole numbers plainly that a spreadsheet has saved like `1,250,000` or `1250.0`.

    A single point is left alone unless the column has larger numbers, since it is mostly decimal.
    """
    has_groups = any(re.fullmatch(r"\d{1,3}(\.\d{3}){2,}", value) for value in values)
    has_groups = has_groups and not mostly(ADDRESS, values)
    grouped = re.compile(rf"[1-9]\d{{0,2}}([{'.' * has_groups},' \u00a0\u202f]\d{{3}})+")
    return [
        re.sub(r"\D", "", value) if grouped.fullmatch(value) else re.sub(r"[.,]00?$", "", value)
        for value in values
    ]


def typical(values: Sequence[str]) -> float:
    """Return the median of the whole numbers other than 0 among the values."""
    return statistics.median([number for number in wholes(values) if number] or [0])


def is_steady(values: Sequence[str], contents: Sequence[str]) -> bool | None:
    """Tell whether each content always has the same number, and its own, as it would with sizes.

    The answer is None if too few contents repeat to tell.
    """
    last: dict[str, int] = {}
    agreements = []
    for content, value in zip(contents, values, strict=True):
        if content and re.fullmatch(WHOLE, value) and (number := int(value)):
            if content in last:
                agreements.append(abs(number - last[content]) <= _HEADER_SLACK * number)
            last[content] = number
    if not last:
        return False
    if len(last) > 2 and max(last.values()) <= (1 + _HEADER_SLACK) * min(last.values()):
        return False
    return sum(agreements) >= 0.7 * len(agreements) if len(agreements) > 1 else None


def whole_responses(ids: Sequence[str], statuses: Sequence[str] | None) -> list[str]:
    """Return each record's content, or "" if its status shows that not all of it was sent."""
    contents = [re.sub(r"\?.*| HTTP/.*", "", content) for content in ids]
    if statuses is None:
        return contents
    return [c if s.startswith("200") else "" for c, s in zip(contents, statuses, strict=True)]


def tells_sizes_apart(hosts: Sequence[str], ids: Sequence[str], sizes: Sequence[str]) -> bool:
    """Tell whether one path has different sizes on different hosts.

    If it has, the hosts are different sites, and not mirrors or clients.
    """
    urls = [content and f"{host} {content}" for host, content in zip(hosts, ids, strict=True)]
    by_path: dict[str, list[int]] = {}
    for url, size in dict(zip(urls, sizes, strict=True)).items():
        if url:
            by_path.setdefault(url.partition(" ")[2], []).extend(wholes([size]))
    shared = [found for found in by_path.values() if len(found) > 1]
    differ = sum(max(found) > (1 + _HEADER_SLACK) * min(found) for found in shared)
    return (
        len(set(hosts)) <= _MOST_SITES and differ > len(shared) / 2 and bool(is_steady(sizes, urls))
    )
