"""Who is busy. A server is *open* while it has a free stream, and otherwise *full*."""

from cdn_core.compiled.jit import inlined
from cdn_core.engine.holders import flip
from cdn_core.engine.state import State


@inlined
def occupy(st: State, s: int, serving: int) -> None:
    """Take a free stream of `s` for a content, or for UPLOADING."""
    st.tally.busy += 1
    if serving >= 0:
        st.contents[serving].in_service += 1
    st.free[s] -= 1
    if st.free[s] == 0:
        st.tally.full += 1
        if st.tally.lists_open:
            delist_open(st, s)
        flip(st, st.rows[s].first, st.rows[s].end, -1)


@inlined
def vacate(st: State, s: int, served: int) -> None:
    st.tally.busy -= 1
    if served >= 0:
        st.contents[served].in_service -= 1
    st.free[s] += 1
    if st.free[s] == 1:
        st.tally.full -= 1
        if st.tally.lists_open:
            enlist_open(st, s)
        flip(st, st.rows[s].first, st.rows[s].end, 1)


@inlined
def enlist_open(st: State, s: int) -> None:
    st.open[st.tally.open] = s
    st.servers[s].open_at = st.tally.open
    st.tally.open += 1


@inlined
def delist_open(st: State, s: int) -> None:
    st.tally.open -= 1
    last = st.open[st.tally.open]
    st.open[st.servers[s].open_at] = last
    st.servers[last].open_at = st.servers[s].open_at
