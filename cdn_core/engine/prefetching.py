"""Making the processor fetch what an event will need, while it deals with earlier events.

With millions of contents, an event would otherwise wait for main memory several times in a row,
because each address depends on the last value read. So the functions form chains, and each is
called a few events after the one that fetched its input. None of this changes a result.
"""

from cdn_core.compiled.column import address_in, prefetch
from cdn_core.compiled.jit import inlined
from cdn_core.engine.state import State

_CACHE_LINE = 64


@inlined
def prefetch_content(st: State, c: int) -> None:
    """Fetch what the engine and the policy know of `c`."""
    prefetch(address_in(st.contents, c))
    prefetch(address_in(st.contents, c + 1) - 1)
    prefetch(address_in(st.spans, c))
    i = 0
    while st.strides[i].step != 0:
        row = st.strides[i].address + c * st.strides[i].step
        prefetch(row)
        prefetch(row + st.strides[i].step - 1)
        i += 1


@inlined
def prefetch_holders(st: State, c: int) -> None:
    """Fetch the start of the list of holders of `c`. Call it a little after `prefetch_content`."""
    prefetch(address_in(st.holders, st.spans[c].first))


@inlined
def prefetch_first_replica(st: State, c: int) -> None:
    """Fetch the replica of the first holder of `c`. Call it a little after `prefetch_holders`."""
    if st.spans[c].end > st.spans[c].first:
        prefetch_replica(st, st.holders[st.spans[c].first].replica)


@inlined
def prefetch_replica(st: State, r: int) -> None:
    prefetch(address_in(st.replicas, r))
    if st.replica_stride.step != 0:
        prefetch(st.replica_stride.address + r * st.replica_stride.step)


@inlined
def prefetch_drop(st: State, r: int) -> None:
    """Fetch what evicting `r` will change. Call it a little after `prefetch_replica`."""
    prefetch_content(st, st.replicas[r].content)
    prefetch(address_in(st.holders, st.replicas[r].link))


@inlined
def prefetch_row(st: State, r: int) -> None:
    """Fetch the slots beside `r`, which a small server goes through when it fills."""
    prefetch(address_in(st.replicas, r) - _CACHE_LINE)
    prefetch(address_in(st.replicas, r) + _CACHE_LINE)


@inlined
def prefetch_release(st: State, s: int) -> None:
    """Fetch the slots of `s`, which a small server goes through when it opens."""
    first, end = int(st.rows[s].first), int(st.rows[s].end)
    prefetch(address_in(st.replicas, first))
    prefetch(address_in(st.replicas, (first + end) >> 1))
    prefetch(address_in(st.replicas, end) - 1)
