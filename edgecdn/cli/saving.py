"""Writes a result to a file, as JSON or CSV."""

import csv
import io
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Protocol

from cdn_core.errors import InputError
from cdn_core.terminal.console import err, to_json

_NAMED_ROWS = ("classes", "zones")


class Result(Protocol):
    def to_dict(self) -> dict[str, Any]: ...


def check_writable(path: Path | None, *suffixes: str) -> None:
    """Refuse a path that cannot be written, before a long run whose result would then be lost."""
    if path is None:
        return
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name should end in {' or '.join(suffixes)}")
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: no such folder, or it is not writable")


def save(result: Result, path: Path | None, table: str) -> None:
    """Save the whole result as JSON, or its named `table` as CSV, by the suffix of `path`."""
    if path is None:
        return
    data = result.to_dict()
    text = to_json(data) + "\n" if path.suffix.lower() == ".json" else _csv(data, table)
    path.write_text(text, encoding="utf-8", newline="")
    err.print(f"Saved {path}")


def _csv(data: Mapping[str, Any], table: str) -> str:
    """Write one table as CSV.

    The last three columns hold the format, the version and the scenario, in the first row only.
    """
    source = {key: data[key] for key in ("format", "version", "scenario")}
    rows = [dict(_cells(row)) for row in _rows(data, table)]
    columns = [*dict.fromkeys(name for row in rows for name in row), *source]
    rows[0] |= source | {"scenario": to_json(source["scenario"])}
    writer = csv.DictWriter(text := io.StringIO(), columns)
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _rows(data: Mapping[str, Any], table: str) -> Iterable[Mapping[str, Any]]:
    if table == "summary":
        figures = {k: v for k, v in data.items() if isinstance(v, int | float | tuple)}
        del figures["format"]
        return [figures | {"policy": data["policy"], **{name: data[name] for name in _NAMED_ROWS}}]
    if isinstance(columns := data[table], list):
        return columns
    return (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))


def _cells(row: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Flatten a row into columns. An interval becomes two, and a class or zone several."""
    for name, value in row.items():
        if isinstance(value, tuple):
            yield from zip((f"{name}_low", f"{name}_high"), value, strict=True)
        elif name == "settings":
            yield from _cells(value)
        elif name in _NAMED_ROWS:
            for each in value:
                yield from ((f"{name}.{each['name']}.{k}", each[k]) for k in each if k != "name")
        elif name == "zone_flows":
            continue  # A column for each pair of zones would be too many, so only JSON has them.
        elif isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
            yield name, f"'{value}"  # A spreadsheet would run it as a formula.
        else:
            yield name, value
