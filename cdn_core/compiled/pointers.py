"""Calling a compiled function by its address.

This lets the engine be compiled once, whatever policies it will be given, and each module of a
policy by itself. A function that is called this way takes two bundles and an integer, and returns
an integer or nothing.
"""

import functools
import itertools
import weakref
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin

from cdn_core.compiled.bundle import Bundle, address_of, type_of
from cdn_core.compiled.jit import compiled

Function = Callable[[Any, Any, int], Any]

_WORD = ir.IntType(64)
_FUNCTIONS: dict[int, Function] = {}
"""The functions by address. This keeps their code alive, and is what `call` uses in plain
Python.
"""
_BUNDLES: weakref.WeakValueDictionary[int, Bundle] = weakref.WeakValueDictionary()
_NUMBERS = itertools.count(1)


def code_address(
    function: Function, st: Bundle, own: Bundle, *, answers: bool, foreign: bool = False
) -> int:
    """Compile `function` for these bundles, and return the address of its code.

    A function that `answers` returns an integer. A `foreign` one comes from a user's file, so its
    indices are checked and its code is not cached on disk.
    """
    _BUNDLES[address_of(own)] = own
    with global_compiler_lock:  # So that threads which adopt one policy compile it once.
        return _compile(function, type_of(st, foreign), type_of(own, foreign), answers, foreign)


def call(code: int, st: Bundle, own: int, argument: int) -> Any:
    """Call the function at the address `code`, with the bundle at the address `own`."""
    answer = _FUNCTIONS[code](st, _BUNDLES[own], argument)
    return None if answer is None else int(answer)


@functools.cache
def _compile(function: Function, st: Any, own: Any, answers: bool, foreign: bool) -> int:
    if numba.config.DISABLE_JIT:
        _FUNCTIONS[number := next(_NUMBERS)] = function
        return number
    dispatcher: Any = numba.njit(function, error_model="numpy") if foreign else compiled(function)
    shape = (types.int64 if answers else types.none)(st, own, types.int64)
    dispatcher.compile(shape)
    result = dispatcher.overloads[shape.args]
    address = int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))
    _FUNCTIONS[address] = dispatcher
    return address


class _Typing(AbstractTemplate):  # type: ignore[misc]
    key = call

    def generic(self, arguments: Any, keywords: Any) -> Any:
        return signature(types.int64, types.int64, arguments[1], types.int64, types.int64)


def _call(context: Any, builder: Any, shape: Any, arguments: Any) -> Any:
    code, st, own, argument = arguments
    kinds = types.voidptr, types.voidptr, types.int64
    callee = context.call_conv.get_function_type(types.int64, kinds)
    answer = cgutils.alloca_once(builder, _WORD)
    error = cgutils.alloca_once(builder, callee.args[1].pointee)
    passed = [answer, error, st, builder.inttoptr(own, cgutils.voidptr_t), argument]
    builder.call(builder.inttoptr(code, callee.as_pointer()), passed)
    return builder.load(answer)


infer_global(call, types.Function(_Typing))
lower_builtin(call, types.VarArg(types.Any))(_call)
