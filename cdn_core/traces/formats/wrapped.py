"""Records that a collector has put inside JSON objects of its own."""

import json
from collections.abc import Callable, Mapping, Sequence

import polars as pl

from cdn_core.traces.block import Block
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

Unwrap = Callable[[pl.Series], list[str]]


class Wrapped:
    def __init__(self, unwrap: Unwrap, inner: Layout) -> None:
        self._unwrap, self._inner, self.format = unwrap, inner, inner.format

    @property
    def columns(self) -> Mapping[str, str]:
        return self._inner.columns

    def records(self, block: Block) -> pl.DataFrame:
        return self._inner.records(Block("\n".join(self._unwrap(block.lines))))


def batches(sample: Sequence[str]) -> Unwrap | None:
    """Several records in a list, like Azure's `records` and CloudWatch's `logEvents`."""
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
    """A whole line of another log, kept as one string."""
    rows = [dict(leaves(object_in(line))) for line in sample[:50]]
    for path in _LINE_KEYS:
        lines = [row.get(path, "") for row in rows]
        if sum("/" in line for line in lines) > len(rows) / 3 and not mostly(PATH, lines):
            fields = JsonFields([path])
            return lambda lines: _tidied(fields.decode(lines).to_series())
    return None


def _tidied(lines: pl.Series) -> list[str]:
    """An object without its line leaves one that is malformed, so that it is counted."""
    return lines.fill_null("?").str.strip_chars_end().str.replace_all("[\r\n]", " ").to_list()
