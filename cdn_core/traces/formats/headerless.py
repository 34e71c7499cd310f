"""Recognises known tables that have no header, and supplies their vendors' column names."""

from collections.abc import Sequence

from cdn_core.traces.roles.values import STATUS, mostly

_N = r"-?\d[\d.,]*(?:[eE][+-]?\d+)?"
_FRACTION = r"\d+[.,]\d+(?:[eE]-\d+)?"
_ANY = r".*"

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
