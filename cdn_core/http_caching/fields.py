"""Reading header fields: lists, dates and the directives of Cache-Control."""

import math
from collections.abc import Iterable, Sequence
from datetime import UTC
from email.utils import parsedate_to_datetime
from urllib.request import parse_http_list

Fields = Sequence[tuple[str, str]]
"""Header fields in order. Names are in lower case, and values are bytes read as Latin-1."""

ANY_ORIGIN = ("access-control-allow-origin", "*")
EXPOSE_HEADERS = ("access-control-expose-headers", "*")
OWN_PREFIX = "x-edgecdn-"
"""The beginning of the fields that the cluster's services tell each other."""

# RFC 9110, sections 7.6.1 and 11.7.
_PER_CONNECTION = {"connection", "keep-alive", "proxy-connection", "te", "trailer"}
_PER_CONNECTION |= {"transfer-encoding", "upgrade", "proxy-authorization"}
_PER_CONNECTION |= {"proxy-authenticate", "proxy-authentication-info"}
_LONGEST_SECONDS = 2**31


def end_to_end(raw: Iterable[tuple[bytes, bytes]]) -> Fields:
    """The fields that an intermediary passes on."""
    fields = [(name.decode("latin-1").lower(), value.decode("latin-1")) for name, value in raw]
    dropped = _PER_CONNECTION | members(fields, "connection")
    return [(name, value.strip()) for name, value in fields if name not in dropped]


def without(fields: Fields, *names: str) -> Fields:
    """The fields that have none of these names. A name that ends in `-` is a prefix."""
    prefixes = tuple(name for name in names if name.endswith("-"))
    return [each for each in fields if each[0] not in names and not each[0].startswith(prefixes)]


def value_of(fields: Fields, name: str) -> str | None:
    values = [value for key, value in fields if key == name]
    return ", ".join(values) if values else None


def by_name(fields: Fields) -> dict[str, str]:
    joined: dict[str, str] = {}
    for name, value in fields:
        joined[name] = f"{joined[name]}, {value}" if name in joined else value
    return joined


def members(fields: Fields, name: str) -> set[str]:
    return {each.strip().lower() for each in (value_of(fields, name) or "").split(",")} - {""}


def directives(fields: Fields) -> dict[str, str]:
    """The directives of Cache-Control. If a directive is given twice, the first counts."""
    items = (
        each.partition("=") for each in parse_http_list(value_of(fields, "cache-control") or "")
    )
    return {name.strip().lower(): value.strip('"') for name, _, value in reversed([*items])}


def seconds(text: str | None, otherwise: float = math.inf) -> float:
    if text is None or not (text.isascii() and text.isdigit()):
        return otherwise
    return min(float(text), _LONGEST_SECONDS)


def timestamp(text: str | None) -> float | None:
    """An HTTP date in seconds since the epoch, or None if the text is not a valid date."""
    try:
        date = parsedate_to_datetime(text or "")
        return (date if date.tzinfo else date.replace(tzinfo=UTC)).timestamp()
    except (ValueError, OverflowError):
        return None
