"""The one error that users are meant to read."""

from collections.abc import Iterable, Mapping
from typing import Any


class InputError(ValueError):
    """Something the user supplied cannot be used. The message names the cause."""


def explain(findings: Iterable[Mapping[str, Any]]) -> str:
    """Pydantic's findings as one line that names each key and the value it was given."""
    lines = []
    for finding in findings:
        key = ".".join(str(part) for part in finding["loc"])
        message = finding["msg"].removeprefix("Value error, ")
        if finding["type"] not in ("value_error", "missing"):
            message = f"{message[0].lower()}{message[1:]}, not {finding['input']!r:.80}"
        lines.append(f"{key}: {message}" if key else message)
    return "; ".join(lines).encode(errors="backslashreplace").decode()
