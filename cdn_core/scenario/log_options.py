"""The `[traffic.log]` table, which says how to read a log where detection is not enough."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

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


def _text(value: Any) -> Any:
    """Take as UTF-8 what an ASCII locale could not decode in an argument, as a log's text is."""
    if isinstance(value, str):
        return value.encode(errors="surrogateescape").decode(errors="replace")
    return value


def _delimiter(value: Any) -> Any:
    if isinstance(value := _text(value), str):
        value = {"tab": "\t", "\\t": "\t", "space": " "}.get(
            value.lower(), value.strip(" ") or value
        )
        if len(value) != 1 or value in '"\r\n\0':
            raise ValueError("should be one character other than a quote, or tab or space")
    return value


_ROLES = (
    "time",
    "id",
    "size",
    "method",
    "status",
    "host",
    "query",
    "object_size",
    "range",
    "duration",
    "cache_status",
)

Column = Annotated[str | None, BeforeValidator(lambda v: str(v) if type(v) is int else _text(v))]


class LogOptions(Section):
    format: Annotated[Format | None, AnyCase] = None
    """The log's format. By default it is detected."""
    line_format: Annotated[str | None, BeforeValidator(_text)] = Field(
        None, min_length=1, max_length=4000
    )
    """The nginx `log_format` or Apache `LogFormat` that wrote the log."""
    delimiter: Annotated[str | None, BeforeValidator(_delimiter)] = None
    """The character between a table's columns, or `"tab"` or `"space"`. By default it is detected.
    """
    time_column: Column = None
    """The column with the time, by its name or its number from 1. Write `date+time` to join two
    columns. By default all columns are detected.
    """
    id_column: Column = None
    """The column that names the content."""
    size_column: Column = None
    """The column with the bytes sent. This column and the following ones may be `"none"`."""
    method_column: Column = None
    """The column with the HTTP method."""
    status_column: Column = None
    """The column with the HTTP status."""
    host_column: Column = None
    """The column with the site's name, which keeps the same path on two hosts apart."""
    query_column: Column = None
    """The column with the query, for `keep_query` or for rules."""
    object_size_column: Column = None
    """The column with the content's whole size, or with a Content-Range."""
    range_column: Column = None
    """The column with a Range, a Content-Range or the offset of the first byte. Write `start+end`
    for two columns with the offsets of the first and the last byte.
    """
    duration_column: Column = None
    """The column with the time that each whole response took, or with the timestamp of its end."""
    cache_status_column: Column = None
    """The column with words like `HIT` and `BYPASS`, which tell what is uncacheable."""
    client_column: Column = None
    """The column with the viewer's address, which gives a request its zone. Name a logged header,
    like `"X-Forwarded-For"`, if the log's clients are proxies.
    """
    methods: Annotated[tuple[str, ...], BeforeValidator(_words)] = ("GET",)
    """The methods to keep, or `"all"`."""
    statuses: Annotated[tuple[str, ...], BeforeValidator(_statuses)] = ("2xx", "304")
    """The statuses to keep, or `"all"`."""
    keep_query: bool = False
    """Count URLs that differ after the `?` as different contents."""
    versions: bool = False
    """Take a lasting change in a content's size as a new [version](log-caching.md#versions)."""
    unlocated: Annotated[Literal["start", "sequential", "apart"], AnyCase] = "start"
    """Where [ranges](log-caching.md#unlocated-ranges) lie whose place is not logged."""
    date_order: Annotated[Literal["dmy", "mdy"] | None, AnyCase] = None
    """How to read `03/04/2025`, when no date in the log settles it."""
    time_format: str | None = None
    """A strftime pattern, for times that are not recognised."""
    time_unit: Annotated[Literal["days", "s", "ms", "us", "ns"] | None, AnyCase] = None
    """The unit of numeric times. By default it is taken from a heading like `time_ms`, or else from
    the size of the numbers.
    """
    duration_unit: Annotated[Literal["s", "ms", "us", "ns"] | None, AnyCase] = None
    """The unit of the durations. By default it is taken from the layout or the heading."""
    time_marks: Annotated[Literal["start", "end"] | None, AnyCase] = None
    """Whether a timestamp is the start or the end of its response. By default the layout says."""
    max_gigabytes: Real = Field(100.0, gt=0)
    """Refuse a file that decompresses to more than this."""
    max_ratio: Real = Field(250.0, ge=1)
    """Refuse a file that expands by more than this factor, once it is past 128 MiB."""

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if self.line_format and (self.format or self.delimiter):
            raise ValueError("line_format says it all; leave out format and delimiter")
        if self.delimiter and self.format not in (None, "csv", "tsv", "cloudfront"):
            raise ValueError(f"the {self.format} format has no delimiter to choose")
        return self

    @property
    def roles_turned_off(self) -> list[str]:
        """The roles, such as `size` or `host`, whose column the user has set to `none`."""
        return [r for r in _ROLES[2:] if (getattr(self, f"{r}_column") or "").lower() == "none"]

    @property
    def reads_clients(self) -> bool:
        return (self.client_column or "").lower() != "none"

    @property
    def chosen_columns(self) -> dict[str, str]:
        """The column that the user has named for each role but the client, which is found apart."""
        columns = {role: getattr(self, f"{role}_column") for role in _ROLES}
        return {k: v for k, v in columns.items() if v and k not in self.roles_turned_off}
