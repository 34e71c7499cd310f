"""Reads Common Log Format, and the variants in which nginx and Apache add or move fields.

The time is found by its shape. The fields after it are numbered, and their roles are inferred from
a sample of the lines. The result is a regular expression for the layout, or the faster standard
layout if the fields turn out to be in their usual places.
"""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import polars as pl

from cdn_core.errors import InputError
from cdn_core.scenario.log_options import LogOptions
from cdn_core.traces.formats.added_fields import ADDED_ROLES, added_roles, after_label, at_place
from cdn_core.traces.formats.layout import QUOTED, REQUEST, FastPath, RegexLayout
from cdn_core.traces.roles import names, values
from cdn_core.traces.roles.assignment import chosen_roles
from cdn_core.traces.roles.guessing import cannot_tell
from cdn_core.traces.roles.values import Sample, matching

_BRACKETED = r'\[(?<time>[0-9][^\]\["]{15,40})\]'
_BARE = r'"?(?<time>[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9:.]+(?:Z|[+-][0-9:]+)?)"?'
FIELD = rf'(?:[\w-]+=)?{QUOTED}|\[[^\]]*\]|[^\s"]+'
_LABEL = r"[A-Za-z][\w-]*=|\[[A-Za-z-]+ "
_WRAPPING = rf'(?:{_LABEL})?["\[]?'
_LONGEST_REQUEST = 1000
"""A request's own length is also the same for each URL, but seldom exceeds this. Only a field with
larger numbers can displace the size in its usual place.
"""
_VALUES = {
    "status": "[0-9]{3}|-",
    "size": "[0-9]+|-",
    **dict.fromkeys(("object_size", "range"), r'(?:bytes )?(?:, |[^\s"])*'),
}


def common_log_layout(host_before: int = 0) -> RegexLayout:
    """Return the standard layout. Any virtual host is `host_before` words before the time."""
    head = ["client", "identity", "user"] if host_before <= 3 else ["_", "client", "_2", "user"]
    if host_before:
        head[-host_before] = "host"
    return RegexLayout(
        "clf",
        rf"{_host_pattern(host_before)}{_BRACKETED} +{REQUEST}"
        r" +(?<status>[0-9]{3}|-) +(?<size>[0-9]+|-)",
        words=FastPath(
            f"{' '.join(head)} time zone method id protocol status size",
            ~pl.col(head[0]).str.starts_with("#")
            & pl.col("time").str.starts_with("[")
            & pl.col("method").str.starts_with('"')
            & pl.col("protocol").str.ends_with('"')
            & (pl.col("status").str.len_bytes() == 3)
            & pl.col("size").is_not_null(),
            [
                pl.col("time").str.strip_prefix("[") + " " + pl.col("zone").str.strip_suffix("]"),
                pl.col("method").str.strip_prefix('"'),
            ],
        ),
    )


def detect_common_log(lines: Sequence[str], options: LogOptions) -> RegexLayout | None:
    """Return the layout of these lines, or None if they are no variant of Common Log Format.

    The user's options number the fields as if the line were a table with spaces between its
    columns.
    """
    for stamp in (_BRACKETED, _BARE):
        pattern = re.compile(rf"(?:^|(?<=\s)){stamp.replace('?<', '?P<')}(?=\s)")
        found = [match for match in map(pattern.search, lines) if match]
        if len(found) < max(len(lines) / 3, 1):
            continue
        heads = [match.string[: match.start()].split() for match in found]
        time = Counter(map(len, heads)).most_common(1)[0][0] + 1
        first = time + len(found[0][0].split())
        tails = [match.string[match.end() :] for match in found]
        fields, labels = _fields(tails, first)
        if roles := _roles(fields, labels, options, needs_request_line=stamp == _BARE):
            host_before = (
                0 if options.host_column or "host" in roles else _host_before(heads, fields, roles)
            )
            if int(roles.get("host", time)) < time:
                host_before = time - int(roles.pop("host"))
            if len({*roles.values()}) < len(roles):
                raise InputError(f"one field cannot have two roles, as in {roles}")
            if not {*roles.values()} <= {*fields}:
                raise InputError(f"host_column: field {roles['host']} is the time")
            times = {str(time): [match["time"] for match in found]}
            added, timing = added_roles(
                {**times, **fields}, labels, roles | {"time": str(time)}, options
            )
            roles = {role: name for role, name in roles.items() if role not in ADDED_ROLES}
            places = {role: int(name) - first for role, name in roles.items()}
            is_request_line = "method" not in roles
            is_common = stamp == _BRACKETED and places == {"id": 0, "status": 1, "size": 2}
            if is_common and host_before <= 4 and common_log_layout().fits(lines):
                layout, roles = common_log_layout(host_before), {}
            else:
                rest = _pattern(places, is_request_line)
                layout = RegexLayout("clf", _host_pattern(host_before) + stamp + rest)
                roles = {"time": str(time)} | roles
            layout.columns = roles | ({"host": str(time - host_before)} if host_before else {})
            layout.columns = {**layout.columns, **added}
            layout.timing = timing
            layout.added = {
                role: after_label(labels[name])
                if name in labels
                else at_place(_starts(found, int(name) - first))
                for role, name in added.items()
            }
            return layout
    return None


def _fields(tails: Sequence[str], first: int) -> tuple[Sample, dict[str, str]]:
    """Return the fields after the time by number, and the labels of those like `bytes=12`."""
    rows = [re.findall(FIELD, tail)[:60] for tail in tails]
    fields, labels = {}, {}
    for i in range(max(map(len, rows))):
        cells = [row[i] if i < len(row) else "" for row in rows]
        if label := re.match(_LABEL, cells[0]):
            labels[str(first + i)] = label[0].strip("[= ")
        fields[str(first + i)] = [re.sub(rf'^{_WRAPPING}|["\]]$', "", cell) for cell in cells]
    return fields, labels


def _starts(times: Sequence[re.Match[str]], place: int) -> Iterator[tuple[str, int]]:
    """Yield each line that has a field at this place after its time, and the field's offset."""
    for time in times:
        for field in list(re.compile(FIELD).finditer(time.string, time.end()))[place : place + 1]:
            yield time.string, field.start()


def _roles(
    fields: Sample, labels: Mapping[str, str], options: LogOptions, *, needs_request_line: bool
) -> dict[str, str]:
    if requests := matching(values.REQUEST, fields, 0.3):
        roles = {"id": requests[0]}
    else:
        methods = [] if needs_request_line else matching(values.METHOD, fields)
        paths = [n for n in matching(values.PATH, fields) if methods and int(n) > int(methods[0])]
        if not paths:
            return {}
        roles = {"method": methods[0], "id": paths[0]}
    numbers = [str(number) for number in range(1, max(map(int, fields)) + 1)]
    chosen = chosen_roles(numbers, options)
    for role, columns in chosen.items():
        if len(columns) == 1 and (columns[0] in fields or role == "host"):
            roles[role] = columns[0]
        elif columns:
            raise InputError(f"{role}_column must be one field after the time; or set line_format")
    codes = sorted(matching(values.STATUS, fields), key=lambda n: int(n) < int(roles["id"]))
    if codes and "status" not in chosen:
        roles["status"] = max(
            codes, key=lambda n: len(values.present(fields[n])) / len(fields[n]) > 0.9
        )
    contents = _contents(fields, roles)
    free = {name: found for name, found in fields.items() if name not in roles.values()}
    if "size" not in chosen:
        roles |= _size(free, labels, contents, str(int(roles.get("status", -1)) + 1), codes)
    for name in () if "host" in chosen else matching(values.DOMAIN, free, 0.8):
        is_labelled = labels.get(name) == "host" or names.ranked("host", [labels.get(name, "")])
        sizes = fields.get(roles.get("size", ""), [""] * len(contents))
        is_by_request = int(name) < int(roles["id"]) and values.varies(free[name])
        if is_labelled or is_by_request or values.tells_sizes_apart(free[name], contents, sizes):
            roles.setdefault("host", name)
    return roles


def _size(
    free: Sample, labels: Mapping[str, str], contents: list[str], usual: str, codes: list[str]
) -> dict[str, str]:
    """Find the field with the bytes sent, which is usually the one after the status.

    A field anywhere else must have a fitting label, or must be the same for each content.
    """
    numbers = [n for n in matching(values.WHOLE, free, 0.9) if n == usual or n not in codes]
    steady = {n: values.is_steady(free[n], contents) for n in numbers if n not in labels}
    labelled = {labels[name]: name for name in numbers if name in labels}
    named = [labelled[label] for label in names.ranked("size", labelled)]
    rivals = [name for name in steady if steady[name] and name != usual]
    is_blank = usual in free and not values.present(free[usual])
    if usual in steady or is_blank:
        rivals = [name for name in rivals if values.typical(free[name]) > _LONGEST_REQUEST]
    if usual in steady and not (
        (usual in codes or not values.typical(free[usual])) and (rivals or named)
    ):
        # What follows the referrer is an addition to a standard line.
        end = min((int(n) for n in free if int(n) > int(usual) and n not in numbers), default=99)
        near = [n for n in rivals if int(n) < end]
        largest = max((values.typical(free[name]) for name in near), default=0)
        ratio = largest / (values.typical(free[usual]) or 1)
        if steady[usual] is False and (ratio > 2 or named):
            rivals = near
        elif ratio > 2 or (near and steady[usual] is False):
            raise cannot_tell("size", free, [usual, *near])
        else:
            return {"size": usual}
    if named:
        return {"size": named[0]}
    sizes = [values.typical(free[name]) for name in rivals]
    if rivals and max(sizes) <= 1.1 * min(sizes):  # With and without the headers.
        return {"size": rivals[0]}
    if is_blank and not rivals:
        return {"size": usual}
    if doubtful := rivals or [name for name in steady if values.typical(free[name])]:
        raise cannot_tell("size", free, doubtful)
    return {}


def _host_before(heads: Sequence[list[str]], fields: Sample, roles: Mapping[str, str]) -> int:
    """Return how many words before the time the site's name is, or 0 if there is none.

    A host name there may be the client's. It is taken as the site's if the client has another
    field, or if the same path has different sizes under different names.
    """
    last: dict[str, list[str]] = {}
    for back in range(1, 6):
        words = [head[-back].strip('"') if len(head) >= back else "" for head in heads]
        if values.mostly(r".*:", words) or sum(map(bool, words)) < len(words) / 2:
            break  # Syslog's prefix ends in a colon.
        last[str(back)] = words
    domains = matching(values.DOMAIN, last, 0.5)
    user = {"1"} if len(last) >= 3 else set()
    sites = [name for name in domains if name not in user]
    if sites and len({*domains, *matching(values.ADDRESS, last, 0.5)} - user) > 1:
        return int(sites[-1])
    if "size" in roles:
        contents, sizes = _contents(fields, roles), fields[roles["size"]]
        return max(
            (int(n) for n in domains if values.tells_sizes_apart(last[n], contents, sizes)),
            default=0,
        )
    return 0


def _contents(fields: Sample, roles: Mapping[str, str]) -> list[str]:
    statuses = fields[roles["status"]] if "status" in roles else None
    return values.whole_responses(fields[roles["id"]], statuses)


def _host_pattern(before: int) -> str:
    return rf'(?:"?(?<host>[^\s"]+)"?(?: +\S+){{{before - 1}}} +)' if before else ""


def _pattern(places: Mapping[str, int], is_request_line: bool) -> str:
    parts = [f"(?:{FIELD})"] * (max(places.values()) + 1)
    for role, place in places.items():
        value = _VALUES.get(role, r'[^\s"]*')
        parts[place] = rf'{_WRAPPING}(?<{role}>{value})["\]]?'
    if is_request_line:
        parts[places["id"]] = rf"(?:{_LABEL})?{REQUEST}"
    return "".join(rf"\s+{part}" for part in parts) + r"(?:\s|$)"
