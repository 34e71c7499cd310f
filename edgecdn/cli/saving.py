"""Writing a result to a file or to standard output, as JSON or CSV."""

import csv
import io
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Protocol

from cdn_core.errors import InputError
from cdn_core.terminal.console import err, to_json


class Result(Protocol):
    def to_dict(self) -> dict[str, Any]: ...


def check_writable(path: Path | None, *suffixes: str) -> None:
    """Before a long run, so that its result cannot be lost for want of a place to put it."""
    if path is None:
        return
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name should end in {' or '.join(suffixes)}")
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: no such folder, or it is not writable")


def save(result: Result, path: Path | None, table: str) -> None:
    """JSON holds the whole result, and CSV one of its tables."""
    if path is None:
        return
    data = result.to_dict()
    text = to_json(data) + "\n" if path.suffix.lower() == ".json" else _csv(data, table)
    path.write_text(text, encoding="utf-8", newline="")
    err.print(f"Saved {path}")


def _csv(data: Mapping[str, Any], table: str) -> str:
    """A plain table. The last three columns record where it came from, in the first row."""
    origin = {key: data[key] for key in ("format", "version", "scenario")}
    rows = [dict(_cells(row)) for row in _rows(data, table)]
    columns = [*dict.fromkeys(name for row in rows for name in row), *origin]
    rows[0] |= origin | {"scenario": to_json(origin["scenario"])}
    writer = csv.DictWriter(text := io.StringIO(), columns)
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _rows(data: Mapping[str, Any], table: str) -> Iterable[Mapping[str, Any]]:
    if table == "summary":
        figures = {k: v for k, v in data.items() if isinstance(v, int | float | tuple)}
        del figures["format"]
        return [figures | {"policy": data["policy"], "classes": data["classes"]}]
    if isinstance(columns := data[table], list):
        return columns
    return (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))


def _cells(row: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in row.items():
        if isinstance(value, tuple):
            yield from zip((f"{name}_low", f"{name}_high"), value, strict=True)
        elif name == "settings":
            yield from _cells(value)
        elif name == "classes":
            for each in value:
                yield from ((f"classes.{each['name']}.{k}", each[k]) for k in each if k != "name")
        elif isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
            yield name, f"'{value}"  # A spreadsheet would run it as a formula.
        else:
            yield name, value
