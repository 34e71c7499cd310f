"""Reads records that a log collector has wrapped in JSON objects of its own."""

import json
from collections.abc import Callable, Mapping, Sequence

import polars as pl

from cdn_core.traces.block import Block
from cdn_core.traces.durations import Timing
from cdn_core.traces.formats.json_lines import JsonFields, leaves, object_in
from cdn_core.traces.formats.layout import Layout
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


class Wrapped:
    def __init__(self, unwrap: Unwrap, inner: Layout) -> None:
        self._unwrap, self._inner, self.format = unwrap, inner, inner.format

    @property
    def columns(self) -> Mapping[str, str]:
        return self._inner.columns

    @property
    def timing(self) -> Timing:
        return self._inner.timing

    def records(self, block: Block) -> pl.DataFrame:
        return self._inner.records(Block("\n".join(self._unwrap(block.lines))))


def batches(sample: Sequence[str]) -> Unwrap | None:
    """Return an `Unwrap` if the lines hold lists of records, as Azure's and CloudWatch's do."""
    objects = [found for found in map(object_in, sample[:20]) if found]
    for key in ("records", "Records", "logEvents", "events", "entries", "logs", "data"):
        lists = [found[key] for found in objects if isinstance(found.get(key), list)]
        if len(lists) > len(objects) / 2 and any(isinstance(x, dict) for y in lists for x in y):
            return lambda lines: [record for line in lines for record in _batch(line, key)]
    return None


def _batch(line: str, key: str) -> list[str]:
    records = object_in(line).get(key)
    return list(map(json.dumps, records)) if isinstance(records, list) else [line]


def inner_lines(sample: Sequence[str]) -> Unwrap | None:
    """Return an `Unwrap` if each object holds a whole line of another log as one string."""
    rows = [dict(leaves(object_in(line))) for line in sample[:50]]
    for path in _LINE_KEYS:
        lines = [row.get(path, "") for row in rows]
        if sum("/" in line for line in lines) > len(rows) / 3 and not mostly(PATH, lines):
            fields = JsonFields([path])
            return lambda lines: _tidied(fields.decode(lines).to_series())
    return None


def _tidied(lines: pl.Series) -> list[str]:
    """Remove line breaks. A missing line becomes `?`, so that it is counted as malformed."""
    return lines.fill_null("?").str.strip_chars_end().str.replace_all("[\r\n]", " ").to_list()
