"""Each zone's lists of its open servers and of its servers with room, for drawing one at random.

The lists are in no order. They share the array `st.listed`, in which each zone has a row for each
of its servers. They are kept only while `st.config.is_zoned`.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.state import NOBODY, OPEN, ROOMY, State


@inlined
def listed_server(st: State, which: int, z: int, i: int) -> Any:
    """Return entry number `i` of the OPEN or the ROOMY list of zone `z`."""
    return np.int64(st.listed[st.zones[z].first + i, which])


@inlined
def set_listed(st: State, which: int, s: int, is_listed: bool) -> None:
    """Add `s` to one of its zone's lists, or take it out. This must be a change."""
    if st.config.is_zoned:
        _change(st, which, s, is_listed)


@outlined
def _change(st: State, which: int, s: int, is_listed: bool) -> None:
    z = st.servers[s].zone
    end = st.zones[z].first + st.list_lengths[z, which]
    if is_listed:
        st.listed[end, which], st.listed_at[s, which] = s, end
        st.list_lengths[z, which] += 1
    else:
        last, row = st.listed[end - 1, which], st.listed_at[s, which]
        st.listed[row, which], st.listed_at[last, which] = last, row
        st.list_lengths[z, which] -= 1


@outlined
def fill_lists(st: State) -> None:
    """List the servers anew, into lists that the caller has emptied."""
    for s in range(len(st.servers)):
        if st.free[s] > 0:
            set_listed(st, OPEN, s, True)
        if st.servers[s].present and st.servers[s].roomy_at != NOBODY:
            set_listed(st, ROOMY, s, True)
