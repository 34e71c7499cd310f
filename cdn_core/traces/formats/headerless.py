"""Recognises known tables that have no header, by the shapes of their columns."""

import statistics
from collections.abc import Sequence

from cdn_core.traces.roles import values
from cdn_core.traces.roles.values import STATUS, mostly

_N = r"-?\d[\d.,]*(?:[eE][+-]?\d+)?"
_FRACTION = r"\d+[.,]\d+(?:[eE]-\d+)?"
_ANY = r".*"
_LARGEST_SIZE = 10**11
"""A column with a larger median holds hashes or timestamps."""

# The sources are in vendor_columns.VENDORS. A table may have more columns than these.
_TABLES = {
    "bunny": {
        **{"cacheStatus": r"[A-Za-z_]+", "statusCode": STATUS, "timestamp": _N, "bytesSent": _N},
        **{"pullZoneId": _N, "remoteIp": _ANY, "referer": _ANY, "url": r"\w+://.*"},
        **{"edgeLocation": _ANY, "userAgent": _ANY},
    },
    "meta": {
        **{"timestamp": r"\d{13}", "cacheKey": _ANY, "OpType": r"\d", "objectSize": _N},
        **{"responseSize": _N, "responseHeaderSize": _N, "rangeStart": _N, "rangeEnd": _N},
        "TTL": _N,
    },
    "twitter": {
        **{"timestamp": _N, "key": _ANY, "key_size": _N, "value_size": _N, "client_id": _N},
        "operation": r"gets?|set|add|replace|cas|append|prepend|delete|incr|decr",
        "TTL": _N,
    },
    "wikimedia": {
        **{"relative_unix": r"\d{1,7}", "hashed_path_query": r"-?\d+", "image_type": r"[a-z].*"},
        **{"response_size": r"\d+", "time_firstbyte": _FRACTION},
    },
}


def known_table(rows: Sequence[Sequence[str]]) -> tuple[str, list[str]] | None:
    """Return the table's format and the names of its first columns, or None if it is not known."""
    for format, shapes in _TABLES.items():
        whole = [row for row in rows if len(row) >= len(shapes)]
        if len(whole) > len(rows) / 2 and all(
            shape == _ANY or mostly(shape, [row[i] for row in whole])
            for i, shape in enumerate(shapes.values())
        ):
            return format, list(shapes)
    return None


def begins_with_time_id_size(rows: Sequence[Sequence[str]]) -> bool:
    """Tell whether rows that begin with a number, a word and a number are a time, an id and a size.

    Many other tables begin so too. The LRB simulator allows further columns of features, but then
    the first three must behave as their roles demand, and no other may look like a role's.
    """
    if known_table(rows):
        return False
    width = max(statistics.median_low(map(len, rows)), 3)
    times, ids, sizes, *extras = ([[*row, *[""] * width][i] for row in rows] for i in range(width))
    if mostly(rf"{values.METHOD}|(\d+\.){{3}}\d+", ids):
        return False
    if _are_statuses(sizes) and (extras or values.varies(sizes)):
        return False
    if not extras:
        return True
    moments = [
        float(time.replace(",", ".")) for time in times if mostly(_FRACTION + r"|\d+", [time])
    ]
    is_steady, size = values.is_steady(sizes, ids), values.typical(sizes)
    if (is_steady is False and values.varies(sizes)) or size > _LARGEST_SIZE:
        return False
    if values.varies(times) and not values.is_ordered(moments):
        return False
    return not any(
        _are_statuses(extra)
        or values.typical(extra) > size
        or mostly(rf"{values.METHOD}|{values.URL}|.*\d:\d\d.*", extra)
        or not (is_steady or mostly(values.WHOLE, extra))
        for extra in extras
    )


def _are_statuses(cells: Sequence[str]) -> bool:
    return bool({"200", "206"} & {*cells}) and mostly(STATUS, cells, 0.9)
