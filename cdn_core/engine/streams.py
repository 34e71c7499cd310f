"""Taking and freeing a server's streams, and keeping the records of which servers are open."""

from cdn_core.compiled.jit import inlined
from cdn_core.engine.holders import toggle_open_bits
from cdn_core.engine.state import OPEN, State
from cdn_core.engine.zone_lists import set_listed


@inlined
def occupy(st: State, s: int, serving: int) -> None:
    """Take a free stream of `s`. `serving` is the content that it will carry, or UPLOADING."""
    st.counters.busy_streams += 1
    if serving >= 0:
        st.contents[serving].in_service += 1
    st.free[s] -= 1
    if st.free[s] == 0:
        st.counters.full_servers += 1
        if st.config.lists_open:
            remove_open_server(st, s)
        set_listed(st, OPEN, s, False)
        toggle_open_bits(st, st.rows[s].first, st.rows[s].end, -1)


@inlined
def vacate(st: State, s: int, served: int) -> None:
    """Free a busy stream of `s`. `served` is the content that it carried, or UPLOADING."""
    st.counters.busy_streams -= 1
    if served >= 0:
        st.contents[served].in_service -= 1
    st.free[s] += 1
    if st.free[s] == 1:
        st.counters.full_servers -= 1
        if st.config.lists_open:
            add_open_server(st, s)
        set_listed(st, OPEN, s, True)
        toggle_open_bits(st, st.rows[s].first, st.rows[s].end, 1)


@inlined
def vacate_if(st: State, s: int, c: int, has_ended: bool) -> None:
    """Free the stream of `s` that serves `c` if `has_ended`, without a branch to mispredict.

    This may stand in for a whole release only while `events.ignores_releases` holds.
    """
    st.counters.busy_streams -= has_ended
    st.contents[c].in_service -= has_ended
    st.counters.full_servers -= has_ended & (st.free[s] == 0)
    st.free[s] += has_ended


@inlined
def add_open_server(st: State, s: int) -> None:
    st.open[st.counters.open_servers] = s
    st.servers[s].open_at = st.counters.open_servers
    st.counters.open_servers += 1


@inlined
def remove_open_server(st: State, s: int) -> None:
    st.counters.open_servers -= 1
    last = st.open[st.counters.open_servers]
    st.open[st.servers[s].open_at] = last
    st.servers[last].open_at = st.servers[s].open_at
