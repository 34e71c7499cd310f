"""The base class of a scenario's tables, and the types of the values in them."""

import difflib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from cdn_core.errors import InputError
from cdn_core.scenario import units


def normalised_key(key: object) -> str:
    """Return a key in lower case and with underscores, which is how the schema spells it."""
    if not isinstance(key, str):
        raise InputError(f'a key is text like "traffic.load", not {key!r:.80}')
    return key.strip().lower().replace("-", "_")


def index_by_name(wanted: str, names: Sequence[str]) -> int | None:
    """Find a table in a list, by its name or by its index. Return None if it is not there."""
    known = [*map(normalised_key, names), *map(str, range(len(names)))]
    return (
        known.index(normalised_key(wanted)) % len(names)
        if normalised_key(wanted) in known
        else None
    )


def _lowered(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"should be a number, not {str(value).lower()}")
    return value


def _spelled(parse: Callable[[str], float]) -> BeforeValidator:
    return BeforeValidator(lambda value: parse(value) if isinstance(value, str) else value)


AnyCase = BeforeValidator(_lowered)
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Real = Annotated[float, BeforeValidator(_not_boolean)]
Share = Annotated[Real, _spelled(units.parse_share)]
Size = Annotated[Whole, _spelled(units.parse_size)]
PlainSize = Annotated[Whole, _spelled(units.parse_plain_size)]
Duration = Annotated[Real, _spelled(units.parse_duration)]
Rate = Annotated[Whole, _spelled(units.parse_rate)]
UploadRate = Annotated[Whole, _spelled(units.parse_upload_rate)]
Paths = Annotated[
    tuple[Path, ...],
    BeforeValidator(lambda v: [v] if isinstance(v, str | Path) else v),
    Field(min_length=1),
]


class Section(BaseModel):
    """An immutable table that refuses unknown keys, and suggests the nearest known one."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )

    @model_validator(mode="before")
    @classmethod
    def _only_known_keys(cls, data: Any) -> Any:
        if isinstance(data, dict):
            known = list(cls.model_fields)
            for key in data:
                if key not in known:
                    close = difflib.get_close_matches(str(key), known, n=1)
                    hint = f"did you mean {close[0]!r}?" if close else f"use {', '.join(known)}"
                    raise ValueError(f"unknown key {key!r}; {hint}")
        return data
