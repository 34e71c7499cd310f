"""Plugging the parts of a policy into the engine."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cdn_core.compiled.bundle import address_of
from cdn_core.engine import entries
from cdn_core.engine.growth import touch
from cdn_core.engine.hooks import NAMES, ON_STORED, QUESTIONS
from cdn_core.engine.memory import Memory
from cdn_core.engine.state import LISTENERS, State


class PolicyModule(NamedTuple):
    memory: Memory
    hooks: Mapping[str, int]
    """The address of the code for each that it defines."""
    start: Callable[[], object]
    """Called when it is plugged in."""
    joined: Callable[[], object]
    """Called then too, and whenever servers have joined."""
    forget: Callable[[int], object]
    """Called for a content whose number is about to stand for another."""
    failure: Callable[[], str | None] = lambda: None


def plug_in(st: State, parts: Sequence[PolicyModule]) -> None:
    tally = st.tally
    st.hooks[:] = 0
    st.fault.happened = False
    st.watched[:] = st.contents["awaits_peer"] = False
    for number, name in enumerate(NAMES):
        hooks = [(p.hooks[name], address_of(p.memory)) for p in parts if name in p.hooks]
        for i, hook in enumerate(hooks[-1:] if name in QUESTIONS else hooks):
            st.hooks[number * LISTENERS + i] = hook
    fit(st, parts)
    is_open = np.flatnonzero(st.free > 0)
    st.open[: len(is_open)], st.servers["open_at"][is_open] = is_open, np.arange(len(is_open))
    tally.watched, tally.open = 0, len(is_open)
    tally.lists_open = False
    tally.marks_open = any(name in part.hooks for part in parts for name in QUESTIONS)
    st.open_bits[:] = st.available[:] = 0
    entries.mark_open(st)
    for part in parts:
        for column in part.memory.arrays("replicas").values():
            touch(column[: tally.replicas_end])
        part.start()
        part.joined()
    if st.hooks[ON_STORED * LISTENERS]["code"]:
        entries.retell(st)


def fit(st: State, parts: Sequence[PolicyModule]) -> None:
    """Make each memory as long as the engine's own arrays."""
    for part in parts:
        part.memory.fit(st)
    for scope, strides in (("contents", st.strides[:-1]), ("replicas", st.replica_stride.base)):
        columns = [each for part in parts for each in part.memory.arrays(scope).values()]
        strides[:] = 0
        for i, column in enumerate(columns[: len(strides)]):
            strides[i] = column.ctypes.data, column.strides[0]
