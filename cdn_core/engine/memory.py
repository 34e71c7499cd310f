"""What a module of a policy remembers.

A module declares its arrays as the attributes of a `Memory` class, with the functions below. The
engine creates them zeroed, and lengthens them as servers and replicas are added.
"""

import functools
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cdn_core.compiled.bundle import Bundle, lengthen
from cdn_core.engine.state import State, layout


class _Declared(NamedTuple):
    scope: str
    """Either the name of the engine's array that is equally long, or "single", "table" or
    "shared".
    """
    kind: Any
    width: tuple[int, ...] = ()
    is_kept: bool = False


def per_content(dtype: Any = None, /, *width: int, **fields: Any) -> Any:
    """Declare an array with an element for each content.

    An element is a number of one `dtype`, a row of `width` such numbers, or a record with these
    fields.
    """
    return _Declared("contents", dtype or layout(**fields), width)


def per_server(dtype: Any = None, /, *width: int, **fields: Any) -> Any:
    """Declare an array with an element for each server. A server that joins finds it zeroed."""
    return _Declared("servers", dtype or layout(**fields), width)


def per_replica(dtype: Any = None, /, *width: int, **fields: Any) -> Any:
    """Declare an array with an element for each replica.

    A new replica finds whatever the last replica in its slot left there, so set it in `on_stored`.
    """
    return _Declared("replicas", dtype or layout(**fields), width)


def single(**fields: Any) -> Any:
    """Declare one record with these fields."""
    return _Declared("single", layout(**fields))


def table(dtype: Any, rows: int = 0) -> Any:
    """Declare an array whose length the engine leaves alone. The module may `rebind` it."""
    return _Declared("table", dtype, (rows,))


def shared(memory: type["Memory"]) -> Any:
    """Declare the use of another module's memory. That module then joins the policy and hears
    events.
    """
    return _Declared("shared", memory)


def kept(declared: Any) -> Any:
    """Mark a member as part of the checkpoint, so that it outlasts a change of leader or catalog.

    The member must be `per_content`, `single`, or a `table` of fixed length, because servers and
    replicas have other numbers after a restore. A content's row may change only at a request for
    that content, because only those rows are saved again.
    """
    assert declared.scope in ("contents", "single", "table")
    return declared._replace(is_kept=True)


class Memory(Bundle):
    """The base class of a module's memory. Declare its attributes with the functions above."""

    VERSION = 1
    """Raise this when a `kept` member changes its meaning while its layout stays the same."""

    SAVED_NAMES: ClassVar[Mapping[str, str]] = {}
    """The names by which checkpoints know the class, its members and their fields, where these
    differ from the names in the code. With an entry here, a rename leaves saved state readable."""

    def __init__(self, others: dict[type["Memory"], "Memory"]) -> None:
        members: dict[str, Any] = {}
        for name, (scope, kind, width, _) in self.declared().items():
            if scope == "shared":
                members[name] = others[kind]
            elif scope == "single":
                members[name] = np.zeros(1, kind)[0]
            else:
                members[name] = np.zeros(width if scope == "table" else (0, *width), kind)
        super().__init__(**members)

    @classmethod
    @functools.cache
    def declared(cls) -> dict[str, _Declared]:
        return {name: value for name, value in vars(cls).items() if isinstance(value, _Declared)}

    @classmethod
    def shares(cls) -> list[type["Memory"]]:
        """Return the other memories that this one uses."""
        return [each.kind for each in cls.declared().values() if each.scope == "shared"]

    def arrays(self, scope: str) -> dict[str, Any]:
        return {n: getattr(self, n) for n, each in self.declared().items() if each.scope == scope}

    def clear(self, c: int) -> None:
        """Zero all that is known of content `c`."""
        for column in self.arrays("contents").values():
            column[c] = 0

    def restored(self, st: State) -> None:
        """Called after a checkpoint has been loaded, to mend whatever depends on the old engine.

        The rows of contents that have left the catalog are not restored.
        """

    def fit(self, st: State) -> None:
        """Lengthen the arrays to match the engine's contents, servers and replicas."""
        for scope in ("contents", "servers", "replicas"):
            keep = int(st.counters.replicas_end) if scope == "replicas" else None
            for name in self.arrays(scope):
                lengthen(self, name, len(getattr(st, scope)), keep)


def memory_in(definitions: Mapping[str, Any]) -> type[Memory]:
    """Return the `Memory` class that a module defines itself, or the empty base class."""
    kinds = (each for each in definitions.values() if isinstance(each, type))
    own = (k for k in kinds if issubclass(k, Memory) and k.__module__ == definitions["__name__"])
    return next(own, Memory)
