"""Validates the arguments of the public functions, so that a wrong type raises `InputError`."""

import functools
import inspect
import typing
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, ParamSpec, TypeVar

import numpy as np
from pydantic import BeforeValidator, ConfigDict, TypeAdapter, ValidationError

from cdn_core.errors import InputError, explain
from cdn_core.scenario.schema import Scenario

P = ParamSpec("P")
R = TypeVar("R")
_VARIADIC = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _listed(value: Any) -> Any:
    if isinstance(value, str | bytes | dict):
        raise ValueError(f"should be a list, not {value!r:.80}")
    return list(_plain(value)) if np.iterable(value) else value


ScenarioLike = Scenario | str | Path
Values = Annotated[Sequence[Any], BeforeValidator(_listed)]
Names = Annotated[
    Sequence[str], BeforeValidator(lambda v: [v] if isinstance(v, str) else _listed(v))
]


def checked(function: Callable[P, R]) -> Callable[P, R]:
    """Make a function convert its arguments to their annotated types, as a scenario's keys are."""
    signature = inspect.signature(function)

    @functools.cache
    def adapter(name: str) -> TypeAdapter[Any]:
        hint = typing.get_type_hints(function, include_extras=True)[name]
        return TypeAdapter(hint, config=ConfigDict(allow_inf_nan=False))

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        call = signature.bind(*args, **kwargs)
        for name, value in call.arguments.items():
            if name in ("self", "scenario") or signature.parameters[name].kind in _VARIADIC:
                continue  # These become a scenario or its keys, and are checked as such.
            try:
                call.arguments[name] = adapter(name).validate_python(_plain(value))
            except ValidationError as error:
                first = error.errors()[0]
                raise InputError(explain([{**first, "loc": (name, *first["loc"])}])) from None
        return function(*call.args, **call.kwargs)

    return wrapper
