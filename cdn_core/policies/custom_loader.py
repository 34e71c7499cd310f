"""Loading a policy module from a user's file.

The file is compiled like a built-in module, but its indices and its answers are checked. Compiled
code cannot raise an exception through the engine. So the first fault is recorded and interrupts the
run, and the call is then repeated in plain Python to get a message with a line number.
"""

import contextlib
import difflib
import functools
import inspect
import traceback
import types
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.errors import NumbaError

from cdn_core.compiled.jit import inlined
from cdn_core.compiled.pointers import code_address
from cdn_core.engine.holders import has_available_in_scope
from cdn_core.engine.hooks import ADMIT, CHOOSE, NAMES, QUESTIONS, TARGET
from cdn_core.engine.memory import Memory, memory_in
from cdn_core.engine.moves import may_take
from cdn_core.engine.policy_modules import PolicyModule
from cdn_core.engine.scope import widen
from cdn_core.engine.slots import replica_on, server_of
from cdn_core.engine.state import NOBODY, State
from cdn_core.errors import InputError

Hook = Callable[[State, Memory, int], int]

RULE = -1
"""Stands in `st.fault.hook` for the function of `policy.rule`, which is not a hook."""

_NOTHING = -(2**62)
"""Stands for the answer of a question that returned None."""
_EXPECTED = {
    "choose": "an available replica of content {x}, or NOBODY if it has none",
    "target": "a server that may take content {x}, or NOBODY",
    "victim": "a replica on server {x}, or NOBODY",
}


def load_file(file: str, key: str = "policy.file") -> dict[str, Any]:
    """Run the file, and return its names with its functions wrapped for compiling.

    A file that cannot be run raises InputError, whose message begins with the scenario's `key`.
    """
    if not Path(file).is_file():
        raise InputError(f"{key}: there is no file {file!r}")
    return _run(file, key, Path(file).stat().st_mtime_ns)


@functools.cache
def _run(file: str, key: str, modified_at: int) -> dict[str, Any]:
    """Run the file. `modified_at` is only part of the cache's key, so that an edited file runs
    again.
    """
    names: dict[str, Any] = {"__name__": "users_policy", "__file__": file}
    try:
        exec(compile(Path(file).read_bytes(), file, "exec"), names)
    except (Exception, SystemExit) as error:
        raise InputError(f"{key}: {file} failed to load: {error!r}") from None
    for name, value in names.items():
        function = getattr(value, "py_func", value)
        if inspect.isfunction(function) and function.__globals__ is names:
            names[name] = numba.njit(function, error_model="numpy")
    return names


def module_of(file: str, st: State) -> PolicyModule:
    """Compile the hooks of a user's file, each inside a guard that records its faults."""
    names = load_file(file)
    _check_names(file, names)
    own, hooks = memory_in(names)({}), {}
    guarded = {name: _guarded(names[name], i) for i, name in enumerate(NAMES) if name in names}
    if "on_hit" in guarded and "on_served" in guarded:
        # It goes last, so that an error from compiling `on_served` is reported under that name.
        guarded["on_hit"] = _paired(guarded.pop("on_hit"), guarded["on_served"])
    for name, function in guarded.items():
        with compiling("policy.file", name):
            hooks[name] = code_address(function, st, own, answers=True, foreign=True)

    def failure() -> str | None:
        if not st.fault.happened or st.fault.hook == RULE:
            return None
        name, x = NAMES[st.fault.hook], int(st.fault.x)
        if st.fault.raised:
            what = describe_error(file, functools.partial(names[name], st, own, x))
        elif st.fault.answer == _NOTHING:
            what = "returned nothing"
        else:
            what = f"returned {st.fault.answer}, which is not {_EXPECTED[name].format(x=x)}"
        return f"policy.file: {name} {what}"

    return PolicyModule(own, hooks, lambda: None, lambda: None, own.clear, failure)


def _check_names(file: str, names: Mapping[str, Any]) -> None:
    """Refuse a file with no hook, a hook with the wrong arguments, or what looks like a misspelt
    hook.
    """
    functions = {name: _plain(each) for name, each in names.items() if _is_from(file, each)}
    called = {name for function in functions.values() for name in function.__code__.co_names}
    for name in sorted(functions.keys() - called - set(NAMES)):
        if close := difflib.get_close_matches(name, NAMES, n=1, cutoff=0.7):
            raise InputError(f"policy.file: nothing calls {name}; did you mean {close[0]}?")
    if not any(name in names for name in NAMES):
        raise InputError(f"policy.file: {file} defines none of {', '.join(NAMES)}")
    for name in NAMES:
        if name in names and (name not in functions or functions[name].__code__.co_argcount != 3):
            raise InputError(f"policy.file: {name} must be a function of (st, own, x)")


@contextlib.contextmanager
def compiling(key: str, name: str) -> Iterator[None]:
    """Turn an error from compiling the function `name` into an InputError of one line."""
    try:
        yield
    except (NumbaError, TypeError) as error:
        lines = [line.strip() for line in str(error).splitlines()]
        telling = [line for line in lines if line and "pipeline" not in line]
        raise InputError(f"{key}: Numba cannot compile {name}: {telling[0]}") from None


def describe_error(file: str, again: functools.partial[Any]) -> str:
    """Repeat a failed call in plain Python, and say what it raises and at which line of `file`."""
    try:
        with np.errstate(all="ignore"):
            _uncompiled(again.func)(*again.args)
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
        return f"raised {error!r} at line {frames[-1].lineno}" if frames else f"raised {error!r}"
    return "raised an error, or used a negative index,"


@inlined
def record_fault(st: State, hook: int, x: int, answer: int, raised: bool) -> None:
    """Record what a user's function did wrong, and interrupt the engine's caller."""
    fault = st.fault
    fault.happened, fault.hook, fault.x, fault.answer, fault.raised = True, hook, x, answer, raised
    st.counters.interrupted = True


@inlined
def or_else(answer: Any, otherwise: Any) -> Any:
    """Replace None by `otherwise`. Numba takes a function that only raises to return None."""
    if answer is None:
        return otherwise
    return answer


@inlined
def _is_valid(st: State, hook: int, x: int, answer: int) -> bool:
    """Say whether the engine can act on this answer to a question about `x`."""
    if answer == _NOTHING:
        return False
    if hook == ADMIT or answer == NOBODY:
        return bool(hook != CHOOSE or not has_available_in_scope(st, x))
    if hook == TARGET:
        # A policy that knows nothing of zones does no wrong by naming a server in another one.
        kind = st.scope.kind
        widen(st)
        is_possible = 0 <= answer < len(st.servers) and may_take(st, answer, x)
        st.scope.kind = kind
        return bool(is_possible)
    if not 0 <= answer < st.counters.replicas_end:
        return False
    replica = st.replicas[answer]
    is_real = replica.content >= 0 and replica_on(st, replica.server, replica.content) == answer
    if hook == CHOOSE:
        return bool(is_real and replica.content == x and st.free[replica.server] > 0)
    return bool(is_real and replica.server == x)


@functools.cache
def _guarded(function: Any, hook: int) -> Hook:
    """Wrap a user's hook so that an exception or an impossible answer is recorded as a fault.

    After any fault the hook is no longer called, and a question is answered with a refusal.
    """
    refusal = 0 if hook == ADMIT else NOBODY

    def question(st: State, own: Memory, x: int) -> int:
        if st.fault.happened:
            return refusal
        try:
            # Anything but a whole number does not compile.
            answer: int = or_else(function(st, own, x), _NOTHING) | 0
        except Exception:
            record_fault(st, hook, x, 0, True)
            return refusal
        if _is_valid(st, hook, x, answer):
            return answer
        record_fault(st, hook, x, answer, False)
        return refusal

    def event(st: State, own: Memory, x: int) -> int:
        if not st.fault.happened:
            try:
                function(st, own, x)
            except Exception:
                record_fault(st, hook, x, 0, True)
        return 0

    return question if hook < len(QUESTIONS) else event


@functools.cache
def _paired(on_hit: Hook, on_served: Hook) -> Hook:
    """Extend `on_hit` to call `on_served` at once, for the hits whose end the engine never reports.

    Those are a lead's own slices, and the hits whose stream has become an upload to a new holder. A
    policy that counts the services under way would otherwise count them for ever.
    """
    hit, served = (numba.njit(each, error_model="numpy") for each in (on_hit, on_served))

    def event(st: State, own: Memory, r: int) -> int:
        hit(st, own, r)
        if server_of(st, r) == st.request.lead or st.request.through_server != NOBODY:
            served(st, own, r)
        return 0

    return event


def _plain(function: Any) -> Any:
    return getattr(function, "py_func", function)


def _is_from(file: str, value: Any) -> bool:
    return inspect.isfunction(_plain(value)) and _plain(value).__code__.co_filename == file


def _uncompiled(function: Any) -> Any:
    """Return a plain version of the function, which calls plain versions of the others in its
    file.
    """
    plain = _plain(function)
    names = dict(plain.__globals__)
    for name, value in names.items():
        if _is_from(plain.__code__.co_filename, value):
            each = _plain(value)
            names[name] = types.FunctionType(each.__code__, names, name, each.__defaults__)
    return types.FunctionType(plain.__code__, names, None, plain.__defaults__, plain.__closure__)
