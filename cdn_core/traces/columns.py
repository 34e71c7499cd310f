"""Which column is which: by the user's choice, else by its name, else by what is in it."""

import re
from collections.abc import Callable, Mapping, Sequence

import polars as pl

from cdn_core.errors import InputError
from cdn_core.scenario.log_options import LogOptions
from cdn_core.traces.times import TimeReader

Roles = dict[str, list[str]]
"""The columns that make up time, id, size, method and status."""

# Each role's usual names, best first, and then the words that suggest it.
_NAMES = {
    "time": (
        "edgestarttimestamp timestamp datetime time ts starttime timeiso8601 timelocal msec t",
        "timestamp datetime time date when at ts epoch start started zeit zeitpunkt datum fecha",
    ),
    "id": (
        "clientrequesturi clientrequestpath csuristem requesturi url uri path requesturl contentid"
        " objectid objid videoid itemid assetid movieid key content object file filename",
        "url uri path content object obj video item asset movie file resource page media track"
        " song episode clip film show programme program title key what request datei",
    ),
    "size": (
        "edgeresponsebytes scbytes bodybytessent bytes size bytessent responsesize contentlength",
        "bytes size größe groesse taille",
    ),
    "method": ("clientrequestmethod csmethod requestmethod method httpmethod", "method verb"),
    "status": (
        "edgeresponsestatus scstatus status statuscode response httpstatus",
        "status response code",
    ),
}
_OF_SOMETHING_ELSE = {
    "time": "taken duration elapsed latency watch response upstream zone",
    "id": "user client session referer referrer type size length bytes method time duration",
    "size": "header headers request received",
}
_VIEWER = (
    "user who client session viewer customer subscriber device ip host visitor account request row"
    " event country region city referer referrer agent browser"
)
_METHOD = re.compile(r"GET|HEAD|POST|PUT|DELETE|OPTIONS|PATCH|CONNECT|PURGE", re.IGNORECASE)
_STATUS = re.compile(r"(20[0-6]|30[1-8]|4[0-2]\d|499|50[0-4])(\.0+| \D.*)?")
_URL = re.compile(r"(\w+ )?(/|\w+://).*|[^\s]*\w\.[A-Za-z]\w{1,3}")
_CLOCK_ALONE = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?\s*([ap]m|z|[+-][\d:]+)?", re.IGNORECASE)


def assign_roles(sample: Mapping[str, Sequence[str]], options: LogOptions) -> Roles:
    """`sample` has some values of each column."""
    roles: Roles = {}
    for role in _NAMES:
        if chosen := getattr(options, f"{role}_column"):
            parts = [chosen] if chosen in sample else chosen.split("+")
            roles[role] = [_chosen(role, part.strip(), list(sample)) for part in parts]
    for role, find in _FINDERS.items():
        taken = {name for names in roles.values() for name in names}
        free = {
            name: [v for v in values if v] for name, values in sample.items() if name not in taken
        }
        if role not in roles and (found := find({k: v for k, v in free.items() if v}, options)):
            roles[role] = found
    for role in ("time", "id"):
        if role not in roles:
            shown = ", ".join(f"{k} ({v[0]:.40})" if v else k for k, v in list(sample.items())[:30])
            also = " or time_format" if role == "time" else ""
            raise InputError(
                f"cannot tell which column holds the {'content ' * (role == 'id')}{role};"
                f" set {role}_column{also}. The columns are: {shown}"
            )
    return roles if "size" in roles else roles | _size_by_values(sample, roles)


def is_heading(name: str) -> bool:
    return any(_rank(role, name) is not None for role in _NAMES)


def _chosen(role: str, wanted: str, names: list[str]) -> str:
    for name in sorted(names, key=lambda name: name != wanted):
        if name.lower() == wanted.lower():
            return name
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    raise InputError(f"{role}_column: no column {wanted!r}; there are {', '.join(names[:40])}")


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _rank(role: str, name: str) -> int | None:
    usual, hints = (text.split() for text in _NAMES[role])
    words = _words(name)
    if "".join(words) in usual:
        return usual.index("".join(words))
    unrelated = _OF_SOMETHING_ELSE.get(role, "").split()
    if any(word in unrelated for word in words) or words[-2:] == ["request", "id"]:
        return None
    return min((100 + hints.index(word) for word in words if word in hints), default=None)


def _by_name(role: str, names: Sequence[str]) -> list[str]:
    ranks = {name: rank for name in names if (rank := _rank(role, name)) is not None}
    return sorted(ranks, key=ranks.__getitem__)


def _matching(pattern: re.Pattern[str], sample: Mapping[str, Sequence[str]]) -> list[str]:
    return [
        name
        for name, values in sample.items()
        if sum(bool(pattern.fullmatch(value)) for value in values) > 0.6 * len(values)
    ]


def _find_time(sample: Mapping[str, Sequence[str]], options: LogOptions) -> list[str]:
    def typical(values: Sequence[str]) -> float | None:
        times = TimeReader(options).read(pl.Series(values, dtype=pl.String))
        either = times["dmy"].fill_null(times["mdy"]).drop_nulls()
        return float(either[len(either) // 2]) if len(either) > len(values) / 2 else None

    times = {name: time for name, values in sample.items() if (time := typical(values)) is not None}
    clocks = [] if options.time_format else _matching(_CLOCK_ALONE, sample)
    dates = [name for name, time in times.items() if 3e8 < time < 5e9]
    days = [
        name for name in dates if not re.search(r":|^[\d.,]{9}[\d.,]{2}|^\d{9}", sample[name][0])
    ]
    if days and clocks and set(dates) == set(days):
        return [(_by_name("time", days) or days)[0], (_by_name("time", clocks) or clocks)[0]]
    named = _by_name("time", list(times))
    finer = [name for name in dates if name not in days]
    best = [name for name in named if name in finer] or named
    return best[:1] or (finer if len(finer) == 1 else dates if len(dates) == 1 else [])


def _find_id(sample: Mapping[str, Sequence[str]], options: LogOptions) -> list[str]:
    if named := _by_name("id", list(sample)):
        return named[:1]
    others = [name for name in sample if not set(_words(name)) & {*_VIEWER.split()}]
    urls = [name for name in _matching(_URL, sample) if name in others]
    texts = [name for name in others if name not in _matching(re.compile(r"[\d.,-]+"), sample)]
    # A column that never repeats numbers the rows.
    ids = [n for n in others if "id" in _words(n) and len(set(sample[n])) < max(len(sample[n]), 20)]
    return next((group for group in (urls, ids, others, texts) if len(group) == 1), [])


def _find_status(sample: Mapping[str, Sequence[str]], options: LogOptions) -> list[str]:
    named = _by_name("status", _matching(re.compile(r"\d{3}(\D.*)?|-"), sample))
    plain = [n for n in _matching(_STATUS, sample) if "200" in sample[n] and not is_heading(n)]
    return (named or plain)[:1]


def _size_by_values(sample: Mapping[str, Sequence[str]], roles: Roles) -> Roles:
    """The only other column of large whole numbers in which a content keeps its value."""
    ids, taken = sample[roles["id"][0]], {name for names in roles.values() for name in names}
    found = [
        name
        for name in _matching(re.compile(r"\d{4,12}"), sample)
        if name not in taken
        and "id" not in _words(name)
        and len(set(zip(ids, sample[name], strict=False))) == len(set(ids)) < len(ids)
    ]
    return {"size": found} if len(found) == 1 else {}


_FINDERS: dict[str, Callable[[Mapping[str, Sequence[str]], LogOptions], list[str]]] = {
    "time": _find_time,
    "method": lambda sample, options: _matching(_METHOD, sample)[:1],
    "status": _find_status,
    "size": lambda sample, options: _by_name("size", _matching(re.compile(r"\d.*|-"), sample))[:1],
    "id": _find_id,
}
