"""A user's own eviction rule, compiled and called by its address, so the engine needs no change."""

import functools
import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numba
from llvmlite import ir
from numba.core import types
from numba.core.errors import NumbaError
from numba.extending import intrinsic, overload

from cdn_core.errors import InputError


class Candidate(NamedTuple):
    """A content that could be evicted from an idle server."""

    replicas: float
    available: float
    in_service: float
    losses: float
    rate: float
    """Its requests per mean service time, as estimated from those seen."""


_FACTS = len(Candidate._fields)
_LOADED: dict[int, Callable[..., float]] = {}
"""Keeps each rule's code alive, by its address."""


def load_rule(reference: str) -> int:
    file, _, name = reference.rpartition(":")
    path = Path(file)
    if not file or not path.is_file():
        raise InputError(f'policy.rule: expected "file.py:function" with a file, not {reference!r}')
    return _compile(path, name, path.stat().st_mtime_ns)


@functools.cache
def _compile(path: Path, name: str, edition: int) -> int:
    try:
        rule = runpy.run_path(str(path)).get(name)
    except Exception as error:
        raise InputError(f"policy.rule: {path} failed to load: {error!r}") from None
    if not callable(rule):
        raise InputError(f"policy.rule: {path} defines no function {name!r}")
    fast = numba.njit(getattr(rule, "py_func", rule), error_model="numpy")

    def entry(replicas: float, idle: float, serving: float, losses: float, rate: float) -> Any:
        return fast(Candidate(replicas, idle, serving, losses, rate))

    if numba.config.DISABLE_JIT:
        _LOADED[id(entry)] = entry
        return id(entry)
    try:
        code = numba.cfunc(types.float64(*[types.float64] * _FACTS))(entry)
    except (NumbaError, TypeError) as error:
        lines = [line for line in str(error).splitlines() if line and "pipeline" not in line]
        raise InputError(f"policy.rule: Numba cannot compile {name}: {lines[0]}") from None
    _LOADED[code.address] = code
    return int(code.address)


def call_rule(address: int, *facts: float) -> float:
    return _LOADED[address](*facts)


def _lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, facts = arguments
    values = [
        context.cast(builder, builder.extract_value(facts, i), kind, types.float64)
        for i, kind in enumerate(signature.args[1])
    ]
    shape = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * _FACTS)
    return builder.call(builder.inttoptr(address, shape.as_pointer()), values)


_call_address = intrinsic(lambda typing, address, facts: (types.float64(address, facts), _lower))
overload(call_rule, jit_options={"_nrt": False})(
    lambda address, *facts: lambda address, *facts: _call_address(address, facts)
)
