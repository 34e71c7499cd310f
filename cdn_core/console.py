"""What `edgecdn` and `loadgen` have in common at the terminal."""

import json
import math
import sys
from typing import Annotated, Any

import typer
from rich.console import Console

from cdn_core.errors import InputError

out = Console(highlight=False, markup=False, emoji=False)
err = Console(stderr=True, highlight=False, markup=False, emoji=False, soft_wrap=True)

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a scenario key. Can be repeated."),
]


def run(app: typer.Typer) -> None:
    """Run a command line on which bad input ends in one message and status 2."""
    try:
        app()
    except (InputError, OSError, MemoryError) as error:
        err.print(f"error: {str(error) or 'not enough memory'}", style="red")
        sys.exit(2)


def to_json(data: Any) -> str:
    """Strict JSON: arrays become lists, and what is not a finite number becomes null."""
    return json.dumps(_plain(data), allow_nan=False, default=str)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def share(value: float) -> str:
    """A fraction as a percentage, or in scientific notation once it is small."""
    if value == 0:
        return "0"
    return f"{value:.2%}" if value >= 0.001 else f"{value:.2e}"
