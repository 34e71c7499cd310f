"""Having the processor fetch what an event will need, while earlier events are dealt with.

With millions of contents, an event would otherwise wait for memory several times in a row. None of
this changes a result.
"""

from cdn_core.compiled.column import address_in, prefetch
from cdn_core.compiled.jit import inlined
from cdn_core.engine.state import State

_CACHE_LINE = 64


@inlined
def prefetch_content(st: State, c: int) -> None:
    """What the engine and the policy know of `c`."""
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
    """A little after `expect`."""
    prefetch(address_in(st.holders, st.spans[c].first))


@inlined
def prefetch_first_replica(st: State, c: int) -> None:
    """A little after `prefetch_holders`."""
    if st.spans[c].end > st.spans[c].first:
        prefetch_replica(st, st.holders[st.spans[c].first].replica)


@inlined
def prefetch_replica(st: State, r: int) -> None:
    prefetch(address_in(st.replicas, r))
    if st.replica_stride.step != 0:
        prefetch(st.replica_stride.address + r * st.replica_stride.step)


@inlined
def prefetch_drop(st: State, r: int) -> None:
    """A little after `prefetch_replica`."""
    prefetch_content(st, st.replicas[r].content)
    prefetch(address_in(st.holders, st.replicas[r].link))


@inlined
def prefetch_row(st: State, r: int) -> None:
    """The slots beside `r`, which a small server is about to go through."""
    prefetch(address_in(st.replicas, r) - _CACHE_LINE)
    prefetch(address_in(st.replicas, r) + _CACHE_LINE)


@inlined
def prefetch_release(st: State, s: int) -> None:
    first, end = int(st.rows[s].first), int(st.rows[s].end)
    prefetch(address_in(st.replicas, first))
    prefetch(address_in(st.replicas, (first + end) >> 1))
    prefetch(address_in(st.replicas, end) - 1)
