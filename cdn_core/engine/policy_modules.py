"""Plugging the modules of a policy into the engine."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cdn_core.compiled.bundle import address_of
from cdn_core.engine import entry_points
from cdn_core.engine.hooks import BUILT_IN_NAMES, ON_STORED, QUESTIONS
from cdn_core.engine.memory import Memory
from cdn_core.engine.pools import prefault
from cdn_core.engine.state import LISTENERS, State


class PolicyModule(NamedTuple):
    """One compiled module of a policy, with its memory."""

    memory: Memory
    hooks: Mapping[str, int]
    """The address of the code of each hook that the module defines."""
    start: Callable[[], object]
    """Called once, when the module is plugged in."""
    joined: Callable[[], object]
    """Called after `start`, and again whenever servers join or the typical size changes."""
    forget: Callable[[int], object]
    """Called with a content's number when that number is about to stand for another content."""
    failure: Callable[[], str | None] = lambda: None
    """Returns a message if the module is a user's and has done something wrong."""


def plug_in(st: State, modules: Sequence[PolicyModule]) -> None:
    """Install the modules' hooks, clear what the last policy left, and start the modules."""
    st.hooks[:] = 0
    st.fault.happened = False
    st.watched[:] = st.contents["awaits_peer"] = False
    for number, name in enumerate(BUILT_IN_NAMES):
        hooks = [(p.hooks[name], address_of(p.memory)) for p in modules if name in p.hooks]
        for i, hook in enumerate(hooks[-1:] if name in QUESTIONS else hooks):
            st.hooks[number * LISTENERS + i] = hook
    fit(st, modules)
    is_open = np.flatnonzero(st.free > 0)
    st.open[: len(is_open)], st.servers["open_at"][is_open] = is_open, np.arange(len(is_open))
    st.counters.watched, st.counters.open_servers = 0, len(is_open)
    st.config.lists_open = False
    st.config.marks_open = any(name in module.hooks for module in modules for name in QUESTIONS)
    st.open_bits[:] = st.available[:] = 0
    entry_points.mark_open(st)
    for module in modules:
        for column in module.memory.arrays("replicas").values():
            prefault(column[: st.counters.replicas_end])
        module.start()
        module.joined()
    if st.hooks[ON_STORED * LISTENERS]["code"]:
        entry_points.replay_stored(st)


def fit(st: State, modules: Sequence[PolicyModule]) -> None:
    """Make each memory as long as the engine's own arrays, and note their addresses for
    prefetching.
    """
    for module in modules:
        module.memory.fit(st)
    for scope, strides in (("contents", st.strides[:-1]), ("replicas", st.replica_stride.base)):
        columns = [each for module in modules for each in module.memory.arrays(scope).values()]
        strides[:] = 0
        for i, column in enumerate(columns[: len(strides)]):
            strides[i] = column.ctypes.data, column.strides[0]
