"""Reads logs with one JSON object on each line, perhaps after a syslog prefix.

The prefix may also have fields of the record, which are then columns with numbers as their names.
"""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import polars as pl

from cdn_core.errors import InputError
from cdn_core.scenario.log_options import LogOptions
from cdn_core.traces.block import Block
from cdn_core.traces.roles.assignment import assign_roles, by_role, describe
from cdn_core.traces.roles.client_columns import is_forwarding_header

KeyPath = tuple[str, ...]

JSON_CELL = r'\{\s*(?:".*)?\}'
"""Matches the JSON in a line that also has other fields."""

_FEW_LINES = 64
"""A batch that Polars refuses is halved down to this size, and then parsed line by line in Python.
"""
_MOST_KEYS = 2000
"""Sampling stops after this many distinct keys, since some logs make up new keys on every line."""
_FIRST = "[0]"
"""The last part of the path to a header whose value is a list, as in Caddy's logs."""
_LAST_COMMA = r",[,\s]*\}$"
_STRING = r'"(?:[^"\\]|\\.)*"'
_REPAIRS = (
    (r"(\\\\)|\\x([0-9A-Fa-f]{2})", lambda m: m[1] or f"\\u00{m[2]}"),
    (rf"({_STRING})|:\s*-?\s*(?=[,}}])", lambda m: m[1] or ":null"),
    (rf"({_STRING})|,[\s,]*(?=[}}\]])", lambda m: m[1] or ""),
)
"""Mend what a server writes if its JSON comes from a template: an escape like `\\x22`, a value
that is missing or is a bare dash, and a comma before a closing brace.
"""


class JsonLines:
    format = "jsonl"

    def __init__(self, sample: Sequence[str], options: LogOptions, delimiter: str = "") -> None:
        """With a `delimiter`, the text around each object is split into columns too."""
        sample = [line for line in sample if object_in(line)]
        rows = [dict(leaves(object_in(line))) for line in sample]
        if not any(rows):
            raise InputError("its lines are not JSON objects")
        values: dict[str, list[str]] = {}
        names: dict[str, str] = {}
        paths: dict[KeyPath, str] = {}
        for i, row in enumerate(rows):
            for path, value in row.items():
                if path not in paths:
                    spelled = ".".join(key for key in path if key != _FIRST)
                    paths[path] = names.setdefault(spelled.lower(), spelled)
                    values.setdefault(paths[path], [""] * len(rows))
                values[paths[path]][i] = value
            if len(paths) > _MOST_KEYS:
                break
        self._others: dict[str, pl.Expr] = {}
        if delimiter:
            lines = pl.DataFrame({"line": sample})
            width = lines.select(_other_cells(delimiter).list.len().median()).item()
            self._others = {
                str(i + 1): _other_cells(delimiter)
                .list.get(i, null_on_oob=True)
                .str.strip_chars(' "')
                for i in range(int(width))
            }
            values |= lines.select(**self._others).fill_null("").to_dict(as_series=False)
        self._roles, self.timing = assign_roles(values, options)
        wanted = {name for names in self._roles.values() for name in names}
        self._paths = {path: name for path, name in paths.items() if name in wanted}
        """The column for each path that is read. Keys that differ only in case share a column."""
        self.columns: Mapping[str, str] = describe(self._roles)

    @staticmethod
    def fits(sample: Sequence[str]) -> bool:
        return sum(len(object_in(line)) > 0 for line in sample) >= max(len(sample) / 3, 1)

    def records(self, block: Block) -> pl.DataFrame:
        cells = {
            name: pl.coalesce(
                f"_{i}" for i, other in enumerate(self._paths.values()) if other == name
            ).str.strip_chars()
            for name in self._paths.values()
        }
        if not self._others:
            fields = JsonFields(list(self._paths)).decode(block.lines)
            return fields.select(by_role(self._roles, cells))
        fields = pl.DataFrame({"line": block.lines})
        if self._paths:
            objects = block.lines.str.extract(f"({JSON_CELL})").fill_null("{}")
            fields = fields.hstack(JsonFields(list(self._paths)).decode(objects))
        return fields.select(by_role(self._roles, cells | self._others))


def _other_cells(delimiter: str) -> pl.Expr:
    others = pl.col("line").str.replace(JSON_CELL, "-")
    return others.str.extract_all(r"\S+") if delimiter == " " else others.str.split(delimiter)


class JsonFields:
    """Extracts the text at some key paths from each line, as the columns `_0`, `_1` and so on."""

    def __init__(self, paths: Sequence[KeyPath]) -> None:
        self._paths = paths

    def decode(self, lines: pl.Series) -> pl.DataFrame:
        objects = lines.str.strip_chars(" \t,[]")
        objects = objects.filter(objects != "")
        if not objects.str.starts_with("{").all():
            objects = objects.str.replace(r"^[^{]+", "")
        return self._decode(objects)

    def _decode(self, objects: pl.Series) -> pl.DataFrame:
        """Decode a batch. Polars refuses it whole for one bad line, and it is then halved."""
        names = [f"_{i}" for i in range(len(self._paths))]
        try:
            decoded = objects.str.json_decode(_struct_of(self._paths))
            if len(decoded) == len(objects):
                fields = (_field(decoded, path) for path in self._paths)
                return pl.DataFrame(dict(zip(names, fields, strict=True)))
        except pl.exceptions.PolarsError:
            pass
        if objects.str.contains(_LAST_COMMA).any():  # A template has it in every line.
            return self._decode(objects.str.replace(_LAST_COMMA, "}"))
        if len(objects) > _FEW_LINES:
            half = len(objects) // 2
            return pl.concat([self._decode(objects[:half]), self._decode(objects[half:])])
        texts = (dict(leaves(object_in(line))) for line in objects)
        rows = [[found.get(path) for path in self._paths] for found in texts]
        return pl.DataFrame(rows, dict.fromkeys(names, pl.String), orient="row")


def object_in(line: str) -> Mapping[str, Any]:
    """Return the JSON object in a line, with numbers kept as text. It is empty if there is none."""
    text = line[line.find("{") : line.rfind("}") + 1]
    if (found := _parsed(text)) is not None or '"' not in text:
        return found or {}
    for pattern, replacement in _REPAIRS:
        text = re.sub(pattern, replacement, text)
    return _parsed(text) or {}


def _parsed(text: str) -> Mapping[str, Any] | None:
    try:
        found: Mapping[str, Any] = json.loads(text, parse_float=str, parse_int=str, strict=False)
    except (ValueError, RecursionError):
        return None
    return found


def leaves(table: Mapping[str, Any], path: KeyPath = ()) -> Iterator[tuple[KeyPath, str]]:
    """Yield the key path and the text of each value in nested objects."""
    for key, value in table.items():
        if isinstance(value, dict) and len(path) < 4:
            yield from leaves(value, (*path, key))
        elif isinstance(value, str):
            yield (*path, key), value.encode(errors="backslashreplace").decode()
        elif isinstance(value, bool):
            yield (*path, key), json.dumps(value)
        elif isinstance(value, list) and (
            key.lower() in ("range", "content-range") or is_forwarding_header(key)
        ):
            yield from leaves(dict(zip([_FIRST], value, strict=False)), (*path, key))


def _struct_of(paths: Sequence[KeyPath]) -> Any:
    if not all(paths):
        return pl.String
    if paths[0] == (_FIRST,):
        return pl.List(pl.String)
    keys = dict.fromkeys(path[0] for path in paths)
    return pl.Struct({key: _struct_of([p[1:] for p in paths if p[0] == key]) for key in keys})


def _field(decoded: pl.Series, path: KeyPath) -> pl.Series:
    if path == (_FIRST,):
        return decoded.list.first()
    return _field(decoded.struct.unnest()[path[0]], path[1:]) if path else decoded
