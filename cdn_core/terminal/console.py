"""The console output and the options that the `edgecdn` and `loadgen` commands share."""

import codecs
import io
import json
import math
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.table import Table

from cdn_core.errors import InputError

# A table that goes to a file or a pipe keeps each row on one line.
out = Console(
    highlight=False, markup=False, emoji=False, width=None if sys.stdout.isatty() else 500
)
err = Console(stderr=True, highlight=False, markup=False, emoji=False, soft_wrap=True)

_PLAIN_SPELLINGS = str.maketrans(
    {"×": "x", "−": "-", "…": "...", "⁹": "^9", "€": "EUR ", "£": "GBP "}
)

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a scenario key. Can be repeated."),
]
TlsAuthority = Annotated[
    Path | None,
    typer.Option(envvar="EDGECDN_TLS_CA", help="Also trust the authorities in this PEM file."),
]


def run(app: typer.Typer) -> None:
    """Run a command line. Bad input ends it with one message and exit status 2."""
    codecs.register_error("respell", _respelled)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="respell")
    try:
        app()
    except (InputError, OSError, MemoryError) as error:
        err.print(f"error: {printable(str(error)) or 'not enough memory'}", style="red")
        sys.exit(2)
    except UnicodeEncodeError as error:
        cause = (
            f"{printable(error.object[:200])} cannot be written in this locale's {error.encoding}"
        )
        err.print(f"error: {cause}; set PYTHONUTF8=1", style="red")
        sys.exit(2)


def _respelled(error: UnicodeError) -> tuple[str, int]:
    """Spell in ASCII the characters that a stream's encoding lacks."""
    assert isinstance(error, UnicodeEncodeError)
    text = error.object[error.start : error.end].translate(_PLAIN_SPELLINGS)
    return text.encode("ascii", "backslashreplace").decode(), error.end


def to_json(data: Any) -> str:
    """Serialise to strict JSON. Arrays become lists, and infinities and NaN become null."""
    return json.dumps(_plain(data), allow_nan=False, default=str)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        if abs(value).sum() < math.inf:
            return value.tolist()
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_table(
    headings: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[int] = (0,)
) -> None:
    """Print a table, with the columns in `left` aligned left and the others aligned right."""
    table = Table(box=None, pad_edge=False)
    for index, heading in enumerate(headings):
        table.add_column(heading, justify="left" if index in left else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(printable, row))
    out.print(table)


def print_facts(*facts: tuple[str, str]) -> None:
    """Print each name and its value on one line, with the values aligned."""
    width = max(len(name) for name, _ in facts)
    for name, value in facts:
        out.print(f"{name:<{width}}  {printable(value)}", soft_wrap=True)


def printable(text: str) -> str:
    """Escape control characters, so that text from a log cannot drive the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def share(value: float) -> str:
    """Write a fraction as a percentage, or in scientific notation if it is within 0.1% of 0."""
    if value == 0:
        return "0"
    return f"{value:.2%}" if abs(value) >= 0.001 else f"{value:.2e}"
