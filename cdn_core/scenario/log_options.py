"""The `[traffic.log]` table: what to do where detection is not enough."""

import re
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from cdn_core.scenario.section import AnyCase, Real, Section

Format = Literal[
    "clf", "cloudfront", "jsonl", "squid", "csv", "tsv", "time-id-size", "oracle-general"
]


def _words(value: Any) -> Any:
    items = value if isinstance(value, list | tuple) else re.split(r"[,\s]+", str(value).strip())
    return [str(item).strip().upper() for item in items]


def _statuses(value: Any) -> Any:
    statuses = [word.lower() for word in _words(value)]
    for status in statuses:
        if not re.fullmatch(r"\d\d\d|\dxx|all", status):
            raise ValueError(f'{status!r} is not a status; write it like 200, "2xx" or "all"')
    return statuses


Column = Annotated[str | None, BeforeValidator(lambda v: str(v) if type(v) is int else v)]


class LogOptions(Section):
    format: Annotated[Format | None, AnyCase] = None
    """Default: detected."""
    time_column: Column = None
    """A name, or a number from 1. Write `date+time` to join two. Default: detected."""
    id_column: Column = None
    """The column that names the content."""
    size_column: Column = None
    """The column with the bytes sent."""
    method_column: Column = None
    """The column with the HTTP method."""
    status_column: Column = None
    """The column with the HTTP status."""
    methods: Annotated[tuple[str, ...], BeforeValidator(_words)] = ("GET",)
    """The methods to keep, or `"all"`."""
    statuses: Annotated[tuple[str, ...], BeforeValidator(_statuses)] = ("2xx", "304")
    """The statuses to keep, or `"all"`."""
    keep_query: bool = False
    """Count URLs that differ after the `?` as different contents."""
    date_order: Annotated[Literal["dmy", "mdy"] | None, AnyCase] = None
    """How to read `03/04/2025`, when no date in the log settles it."""
    time_format: str | None = None
    """A strftime pattern, for times that are not recognised."""
    time_unit: Annotated[Literal["days", "s", "ms", "us", "ns"] | None, AnyCase] = None
    """The unit of numeric times. Default: by a heading like `time_ms`, or else by their size."""
    max_gigabytes: Real = Field(100.0, gt=0)
    """Refuse a file that decompresses to more than this."""
    max_ratio: Real = Field(250.0, ge=1)
    """Refuse a file that expands more times than this, once it is past 128 MiB."""
