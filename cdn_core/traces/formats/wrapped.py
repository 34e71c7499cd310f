"""Reads records that a log collector has wrapped in JSON objects of its own."""

import json
from collections import Counter
from collections.abc import Callable, Sequence

import polars as pl

from cdn_core.traces.block import Block
from cdn_core.traces.formats.json_lines import JSON_CELL, JsonFields, leaves, object_in
from cdn_core.traces.formats.layout import Layout, LayoutWrapper
from cdn_core.traces.json_documents import Place, has_a_time, wrapped_list
from cdn_core.traces.roles.values import PATH, mostly

_LINE_KEYS = (
    ("log",),  # docs.docker.com/engine/logging/drivers/json-file, and Fluent Bit
    ("message",),  # vector.dev/docs/reference/configuration/sources/file, Filebeat, CloudWatch
    ("event", "original"),  # Elastic Common Schema
    ("textPayload",),  # Google Cloud Logging
    ("MESSAGE",),  # journalctl -o json
    ("line",),  # Loki's logcli
    ("_raw",),  # Splunk
    ("msg",),
)
"""The key paths under which collectors keep the original line."""


Unwrap = Callable[[pl.Series], list[str]]
"""A function that extracts the inner log's lines from the collector's lines."""


class Wrapped(LayoutWrapper):
    def __init__(self, unwrap: Unwrap, inner: Layout) -> None:
        super().__init__(inner)
        self._unwrap = unwrap

    def records(self, block: Block) -> pl.DataFrame:
        return self.inner.records(Block("\n".join(self._unwrap(block.lines))))


def batches(sample: Sequence[str]) -> Unwrap | None:
    """Return an `Unwrap` if the lines hold lists of records, as Azure's and CloudWatch's do."""
    lines = [line for line in sample[:20] if object_in(line)]
    places = [wrapped_list(line[line.find("{") :].encode()) for line in lines]
    depths = Counter(place.depth for place in places if place)
    for place, _ in Counter(places).most_common():
        if place and depths[place.depth] > len(lines) / 2:
            return lambda lines: [record for line in lines for record in _batch(line, place)]
    return None


def _batch(line: str, place: Place) -> list[str]:
    objects = [object_in(line)]
    for _ in range(place.depth - 1):
        values = [value for found in objects for value in found.values()]
        values += [item for value in values if isinstance(value, list) for item in value]
        objects = [value for value in values if isinstance(value, dict)]
    key = (place.key or b"").decode()
    lists = [(k, v) for found in objects for k, v in found.items() if isinstance(v, list)]
    items = ((name, json.dumps(item)) for name, found in lists for item in found)
    records = [text for name, text in items if name == key or _is_timed_object(text)]
    return records if records or key in dict(lists) else [line]


def _is_timed_object(text: str) -> bool:
    return text.startswith("{") and has_a_time(text.encode())


def inner_lines(sample: Sequence[str]) -> Unwrap | None:
    """Return an `Unwrap` if each object holds a whole line of another log as one string."""
    rows = [dict(leaves(object_in(line))) for line in sample[:50]]
    for path in _LINE_KEYS:
        lines = [row.get(path, "") for row in rows]
        if sum("/" in line for line in lines) > len(rows) / 3 and not mostly(PATH, lines):
            fields = JsonFields([path])
            return lambda lines: _tidied(fields.decode(lines).to_series())
    return None


def without_json(lines: pl.Series) -> list[str]:
    """Replace the JSON in each line with a dash, since it may contain the line's delimiter."""
    return lines.str.replace(JSON_CELL, "-").to_list()


def _tidied(lines: pl.Series) -> list[str]:
    """Remove line breaks. A missing line becomes `?`, so that it is counted as malformed."""
    return lines.fill_null("?").str.strip_chars_end().str.replace_all("[\r\n]", " ").to_list()
