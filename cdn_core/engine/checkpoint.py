"""Saving what a policy has learnt as bytes, from which another engine can go on.

A checkpoint covers the members that the policy's memories declare as `kept`. It has one row of
bytes for each content, so that a caller can save only the contents that have changed, and one more
block for the rest. Both are the members' raw bytes, in the order of the memories' saved names.

The bytes have a meaning only under the same layout. So the caller stores them with
`Checkpoint.format`, and drops them if the format differs when it comes to restore them.
"""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdn_core.engine.memory import Memory
from cdn_core.engine.policy_modules import PolicyModule
from cdn_core.engine.state import State

Bytes = NDArray[np.uint8]


class Checkpoint:
    """A view of the `kept` members of these policy modules. It holds no copy of them."""

    def __init__(self, modules: Sequence[PolicyModule]) -> None:
        memories = sorted({module.memory for module in modules}, key=_saved_class_name)
        self._members = [
            (memory, name, declared.scope)
            for memory in memories
            for name, declared in memory.declared().items()
            if declared.is_kept
        ]
        shapes = [_saved_shape(memory, name) for memory, name, _ in self._members]
        self.format = hashlib.sha256(repr(shapes).encode()).hexdigest()[:16] if shapes else ""
        """A digest of the layout, or the empty string if the policy keeps nothing."""

    def rest(self) -> bytes:
        """Return everything that is kept and does not belong to one content."""
        return b"".join(each.tobytes() for each in self._arrays(by_content=False))

    def rows(self, contents: NDArray[np.int64]) -> Bytes:
        """Return one row of bytes for each of these contents."""
        columns = [each[contents] for each in self._arrays(by_content=True)]
        return np.hstack([np.zeros((len(contents), 0), np.uint8), *columns])

    def restore(self, st: State, rest: bytes, contents: NDArray[np.int64], rows: bytes) -> None:
        """Load the bytes that `rest` and `rows` gave. `contents` are the rows' numbers in this
        engine.

        If the lengths do not fit the format, this raises ValueError and changes nothing.
        """
        width = self.rows(contents[:0]).shape[1]
        if len(rest) != len(self.rest()) or len(rows) != len(contents) * width:
            raise ValueError("the lengths are not those of this format")
        flat = np.frombuffer(rest, np.uint8)
        for each in self._arrays(by_content=False):
            each.flat, flat = flat[: each.size], flat[each.size :]
        table = np.frombuffer(rows, np.uint8).reshape(len(contents), width)
        for each in self._arrays(by_content=True):
            each[contents], table = table[:, : each.shape[1]], table[:, each.shape[1] :]
        for memory in {memory for memory, _, _ in self._members}:
            memory.restored(st)

    def _arrays(self, *, by_content: bool) -> list[Any]:
        """Return writable views of the members' bytes, with a row for each element."""
        arrays = (
            getattr(memory, name).base if scope == "single" else getattr(memory, name)
            for memory, name, scope in self._members
            if (scope == "contents") == by_content
        )
        return [each.view(np.uint8).reshape(len(each), -1) for each in arrays]


def _saved_name(memory: Memory, name: str) -> str:
    return memory.SAVED_NAMES.get(name, name)


def _saved_class_name(memory: Memory) -> str:
    return _saved_name(memory, type(memory).__name__)


def _saved_shape(memory: Memory, name: str) -> tuple[Any, ...]:
    """Describe a member's layout. Any change in this description makes saved state unreadable."""
    declared = memory.declared()[name]
    described = np.dtype(declared.kind).descr
    fields = [(_saved_name(memory, field), *kind) for field, *kind in described]
    saved_as = _saved_name(memory, name)
    return _saved_class_name(memory), memory.VERSION, saved_as, fields, declared.width
