"""Functions by which a policy reads the engine's state without knowing its layout."""

from typing import Any

from cdn_core.compiled.jit import inlined
from cdn_core.engine.random_numbers import uniform
from cdn_core.engine.state import State


@inlined
def size_of(st: State, c: int) -> Any:
    """Return the size of `c`, in bytes on a fleet and otherwise in slots."""
    return st.contents[c].size


@inlined
def replicas_of(st: State, c: int) -> Any:
    """Return how many servers store `c`. Copies that are on their way do not count."""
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
    """Return a bound on the servers' numbers.

    Some numbers below it may belong to absent servers, which have no free stream and take no copy.
    """
    return len(st.servers)


@inlined
def viewer_zone(st: State) -> Any:
    """Return the zone of the viewer who made the latest request."""
    return st.request.zone


@inlined
def zone_count(st: State) -> int:
    """Return a bound on the zones' numbers. Number 0 is for all that is in no zone."""
    return len(st.zones)


@inlined
def cross_zone_cost(st: State) -> Any:
    return st.config.cross_zone_cost


@inlined
def now(st: State) -> Any:
    """Return the time of the current event, in mean service times."""
    return st.request.now


@inlined
def chance(st: State) -> Any:
    """Draw a number in [0, 1) from the engine's seeded generator."""
    return uniform(st.rng)
