"""Reading header fields: lists, dates and the directives of Cache-Control."""

import math
from collections.abc import Iterable
from datetime import UTC
from email.utils import parsedate_to_datetime
from urllib.request import parse_http_list

from cdn_core.protocol.labels import Fields

# RFC 9110, sections 7.6.1 and 11.7.
_PER_CONNECTION = {"connection", "keep-alive", "proxy-connection", "te", "trailer"}
_PER_CONNECTION |= {"transfer-encoding", "upgrade", "proxy-authorization"}
_PER_CONNECTION |= {"proxy-authenticate", "proxy-authentication-info"}
_LONGEST_SECONDS = 2**31


def end_to_end(raw: Iterable[tuple[bytes, bytes]]) -> Fields:
    """What an intermediary passes on."""
    fields = [(name.decode("latin-1").lower(), value.decode("latin-1")) for name, value in raw]
    dropped = _PER_CONNECTION | members(fields, "connection")
    return [(name, value.strip()) for name, value in fields if name not in dropped]


def encoded(fields: Fields) -> list[tuple[bytes, bytes]]:
    return [(name.encode("latin-1"), value.encode("latin-1")) for name, value in fields]


def value_of(fields: Iterable[tuple[str, str]], name: str) -> str | None:
    values = [value for key, value in fields if key == name]
    return ", ".join(values) if values else None


def members(fields: Fields, name: str) -> set[str]:
    return {each.strip().lower() for each in (value_of(fields, name) or "").split(",")} - {""}


def directives(fields: Fields) -> dict[str, str]:
    """Of one that is given twice, the first counts."""
    items = (
        each.partition("=") for each in parse_http_list(value_of(fields, "cache-control") or "")
    )
    return {name.strip().lower(): value.strip('"') for name, _, value in reversed([*items])}


def seconds(text: str | None, otherwise: float = math.inf) -> float:
    if text is None or not (text.isascii() and text.isdigit()):
        return otherwise
    return min(float(text), _LONGEST_SECONDS)


def timestamp(text: str | None) -> float | None:
    """None if there is no valid date."""
    try:
        date = parsedate_to_datetime(text or "")
        return (date if date.tzinfo else date.replace(tzinfo=UTC)).timestamp()
    except (ValueError, OverflowError):
        return None
