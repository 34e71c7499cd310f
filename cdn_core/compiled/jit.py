"""The decorators that compile a function with Numba.

With NUMBA_DISABLE_JIT=1 they compile nothing, and the same code runs as plain Python.
"""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite.ir.values import FunctionAttributes
from numba.core import cgutils, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from cdn_core.compiled.cache import cache_folder
from cdn_core.compiled.sources import digest_of

F = TypeVar("F", bound=Callable[..., Any])

# Compiled code never allocates, so it can do without reference counts, which would otherwise
# cost two atomic operations for each array of the state at each call.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def inlined(function: F) -> F:
    """Mark a short function that compiled code calls. Its body is copied into each caller."""
    return _register(function, inline=True)


def outlined(function: F) -> F:
    """Mark a long or rarely run function that compiled code calls. It stays a real call."""
    return _register(function, inline=False)


def compiled(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    if numba.config.DISABLE_JIT:
        return np.errstate(over="ignore")(function)
    with global_compiler_lock:  # The folder is a global setting, and threads adopt policies.
        configured = numba.config.CACHE_DIR
        folder = cache_folder(configured, digest_of(Path(inspect.getfile(function))))
        numba.config.CACHE_DIR = str(folder or "")
        try:
            return cast(F, numba.njit(cache=bool(folder), nogil=True, **_OPTIONS)(function))
        finally:
            numba.config.CACHE_DIR = configured


def _register(function: F, *, inline: bool) -> F:
    """Make a function callable from compiled code, and leave it plain for Python.

    This does what Numba's `register_jitable` does, in a fraction of the time. The function is
    compiled once rather than for each width of integer and each constant that it is given, and LLVM
    does not copy a long function into all of its callers.
    """
    if numba.config.DISABLE_JIT:
        return function
    dispatcher = numba.njit(function, forceinline=inline, no_cpython_wrapper=True, **_OPTIONS)

    class Typing(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            dispatcher.compile(kinds := tuple(map(_widened, arguments)))
            return dispatcher.overloads[kinds].signature

    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = dispatcher.overloads[signature.args]
        context.add_linking_libs([result.library])
        callee = context.declare_function(builder.module, result.fndesc)
        status, value = context.call_conv.call_function(
            builder, callee, signature.return_type, signature.args, arguments
        )
        for instruction in () if inline else builder.block.instructions:
            if getattr(instruction, "callee", None) is callee:
                # "cold" makes LLVM keep the registers for the path that skips this call.
                instruction.attributes = FunctionAttributes(("noinline", "cold"))
        # Only the checked bundles of users' code raise, so no other status needs a test.
        if any(getattr(kind, "checked", False) for kind in signature.args):
            with cgutils.if_unlikely(builder, status.is_error):
                context.call_conv.return_status_propagate(builder, status)
        return value

    infer_global(function, types.Function(Typing))
    lower_builtin(function, types.VarArg(types.Any))(call)
    return function


def _widened(kind: Any) -> Any:
    plain = types.unliteral(kind)
    return types.int64 if isinstance(plain, types.Integer) and plain.bitwidth < 64 else plain
