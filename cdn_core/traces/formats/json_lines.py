"""Reads logs with one JSON object on each line, perhaps after a syslog prefix."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import polars as pl

from cdn_core.errors import InputError
from cdn_core.scenario.log_options import LogOptions
from cdn_core.traces.block import Block
from cdn_core.traces.roles.assignment import assign_roles, by_role, describe

KeyPath = tuple[str, ...]

_FEW_LINES = 64
"""A batch that Polars refuses is halved down to this size, and then parsed line by line in Python.
"""
_MOST_KEYS = 2000
"""Sampling stops after this many distinct keys, since some logs make up new keys on every line."""
_FIRST = "[0]"
"""The last part of the path to a header whose value is a list, as in Caddy's logs."""


class JsonLines:
    format = "jsonl"

    def __init__(self, sample: Sequence[str], options: LogOptions) -> None:
        rows = [row for line in sample if (row := dict(leaves(object_in(line))))]
        if not rows:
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
        fields = JsonFields(list(self._paths)).decode(block.lines)
        return fields.select(by_role(self._roles, cells))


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
        if len(objects) > _FEW_LINES:
            half = len(objects) // 2
            return pl.concat([self._decode(objects[:half]), self._decode(objects[half:])])
        texts = (dict(leaves(object_in(line))) for line in objects)
        rows = [[found.get(path) for path in self._paths] for found in texts]
        return pl.DataFrame(rows, dict.fromkeys(names, pl.String), orient="row")


def object_in(line: str) -> Mapping[str, Any]:
    """Return the JSON object in a line, with numbers kept as text. It is empty if there is none."""
    text = line[line.find("{") : line.rfind("}") + 1]
    try:
        found = json.loads(text, parse_float=str, parse_int=str, strict=False)
    except (ValueError, RecursionError):
        return {}
    return found if isinstance(found, dict) else {}


def leaves(table: Mapping[str, Any], path: KeyPath = ()) -> Iterator[tuple[KeyPath, str]]:
    """Yield the key path and the text of each value in nested objects."""
    for key, value in table.items():
        if isinstance(value, dict) and len(path) < 4:
            yield from leaves(value, (*path, key))
        elif isinstance(value, str):
            yield (*path, key), value.encode(errors="backslashreplace").decode()
        elif isinstance(value, bool):
            yield (*path, key), json.dumps(value)
        elif isinstance(value, list) and key.lower() in ("range", "content-range"):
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
