"""The *lead* of a response, which is the server that sends all of its slices to the viewer.

A lead holds one stream for the whole response. So a slice that the lead stores or pulls through
takes no further stream, while a slice from any other server takes a stream there too. That is a
reason to keep a content's slices together on the lead.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.random_numbers import random_below
from cdn_core.engine.scope import may_send, prefers_own_zone
from cdn_core.engine.state import NOBODY, OPEN, State
from cdn_core.engine.streams import occupy
from cdn_core.engine.zone_lists import listed_server

SHARE_KEPT_TOGETHER = 0.25
"""A lead is preferred for as much of a content's beginning as fits in this share of its storage.
More takes fewer second streams, and lets one content displace more of what a server stores."""
BUSIEST_FOR_A_LEAD = 0.8
"""A server that lacks the first slice leads only while at most this share of all streams is busy.
Such a lead spends a stream without sparing the origin anything by it, so in a busier fleet it makes
more requests be lost than it saves. Less has the data center send more slices that edges store."""
LEADS_COMPARED = 8
"""A new lead is the least loaded of this many open servers. More even out the load better, and take
longer."""


@inlined
def belongs_on_lead(st: State, c: int) -> bool:
    """Say whether the request has a lead, which should keep the slice `c` with those before it."""
    lead = st.request.lead
    if lead == NOBODY:
        return False
    end = st.request.offset + st.contents[c].size
    return bool(end <= SHARE_KEPT_TOGETHER * st.servers[lead].storage)


@outlined
def take_lead(st: State, c: int, z: int) -> Any:
    """Take a stream for `c` on a lightly loaded server near the viewers of zone `z`.

    Return that server, or NOBODY in a busy fleet.
    """
    best: Any = NOBODY
    if (
        st.counters.servers == 0
        or st.counters.busy_streams > BUSIEST_FOR_A_LEAD * st.counters.streams
    ):
        return best
    is_near = st.config.is_zoned and prefers_own_zone(st, z) and st.list_lengths[z, OPEN] > 0
    count: Any = np.int64(st.list_lengths[z, OPEN]) if is_near else len(st.servers)
    first, most, left = random_below(st.rng, count), 0.0, LEADS_COMPARED
    for i in range(count):
        s = listed_server(st, OPEN, z, (first + i) % count) if is_near else (first + i) % count
        if st.free[s] > 0 and may_send(st, s, z):
            if st.free[s] / st.servers[s].streams > most:
                best, most = s, st.free[s] / st.servers[s].streams
            left -= 1
            if left == 0:
                break
    if best != NOBODY:
        occupy(st, best, c)
    return best
