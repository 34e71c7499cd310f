"""The exception for bad input, which commands show as one message instead of a traceback."""

from collections.abc import Iterable, Mapping
from typing import Any


class InputError(ValueError):
    """Something that the user supplied cannot be used. The message names the cause."""


def explain(errors: Iterable[Mapping[str, Any]]) -> str:
    """Turn Pydantic's validation errors into one line that names each key and its value."""
    lines = []
    for error in errors:
        key = ".".join(str(part) for part in error["loc"])
        message = error["msg"].removeprefix("Value error, ")
        if error["type"] not in ("value_error", "missing"):
            message = f"{message[0].lower()}{message[1:]}, not {error['input']!r:.80}"
        lines.append(f"{key}: {message}" if key else message)
    return "; ".join(lines).encode(errors="backslashreplace").decode()
