"""What a policy may want to know, by name."""

from typing import Any

from cdn_core.compiled.jit import inlined
from cdn_core.engine.random_numbers import uniform
from cdn_core.engine.state import State


@inlined
def size_of(st: State, c: int) -> Any:
    return st.contents[c].size


@inlined
def replicas_of(st: State, c: int) -> Any:
    return st.contents[c].replicas


@inlined
def storage_of(st: State, s: int) -> Any:
    return st.servers[s].storage


@inlined
def streams_of(st: State, s: int) -> Any:
    return st.servers[s].streams


@inlined
def free_streams(st: State, s: int) -> Any:
    return st.free[s]


@inlined
def server_count(st: State) -> int:
    """Servers have numbers below this. An absent one has no free stream and can take nothing."""
    return len(st.servers)


@inlined
def now(st: State) -> Any:
    return st.request.now


@inlined
def chance(st: State) -> Any:
    """A number in [0, 1), from the scenario's seed."""
    return uniform(st.rng)
