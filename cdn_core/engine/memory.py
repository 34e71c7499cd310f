"""What a part of a policy remembers. It declares its arrays, and the engine keeps them in size."""

import functools
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cdn_core.compiled.bundle import Bundle, lengthen
from cdn_core.engine.state import State, layout


class _Declared(NamedTuple):
    scope: str
    """The array of the engine's state that is as long, or "single", "table" or "shared"."""
    kind: Any
    width: tuple[int, ...] = ()
    is_kept: bool = False


def per_content(dtype: Any = None, /, *width: int, **fields: Any) -> Any:
    """Zeroed numbers of one `dtype`, perhaps in rows of `width`, or records with these fields."""
    return _Declared("contents", dtype or layout(**fields), width)


def per_server(dtype: Any = None, /, *width: int, **fields: Any) -> Any:
    return _Declared("servers", dtype or layout(**fields), width)


def per_replica(dtype: Any = None, /, *width: int, **fields: Any) -> Any:
    """A new replica finds there what the last one in its slot left: set it in `on_stored`."""
    return _Declared("replicas", dtype or layout(**fields), width)


def single(**fields: Any) -> Any:
    """One record with these fields."""
    return _Declared("single", layout(**fields))


def table(dtype: Any, rows: int = 0) -> Any:
    """An array whose length is the part's own business."""
    return _Declared("table", dtype, (rows,))


def shared(memory: type["Memory"]) -> Any:
    """The memory of another part, which then belongs to the policy too."""
    return _Declared("shared", memory)


def kept(declared: Any) -> Any:
    """Worth keeping when a live region gets a new leader, or a new catalog.

    For what is `per_content`, `single`, or a `table` whose length is fixed. Servers and replicas
    have other numbers by then. A content's row may change only at a request for it.
    """
    assert declared.scope in ("contents", "single", "table")
    return declared._replace(is_kept=True)


class Memory(Bundle):
    """The base of a part's memory. Its attributes are declared with the functions above."""

    VERSION = 1
    """Raise it when what is `kept` changes its meaning, but not its layout."""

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
        return [each.kind for each in cls.declared().values() if each.scope == "shared"]

    def arrays(self, scope: str) -> dict[str, Any]:
        return {n: getattr(self, n) for n, each in self.declared().items() if each.scope == scope}

    def clear(self, c: int) -> None:
        for column in self.arrays("contents").values():
            column[c] = 0

    def restored(self, st: State) -> None:
        """What is `kept` is back, but for the rows of contents that have left the catalog."""

    def fit(self, st: State) -> None:
        for scope in ("contents", "servers", "replicas"):
            keep = int(st.counters.replicas_end) if scope == "replicas" else None
            for name in self.arrays(scope):
                lengthen(self, name, len(getattr(st, scope)), keep)


def memory_in(definitions: Mapping[str, Any]) -> type[Memory]:
    """The memory that a part's file declares, or an empty one."""
    kinds = (each for each in definitions.values() if isinstance(each, type))
    own = (k for k in kinds if issubclass(k, Memory) and k.__module__ == definitions["__name__"])
    return next(own, Memory)
