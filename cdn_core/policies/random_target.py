"""The default choice of the server that gets a new replica.

A server with free room comes first. Otherwise an open server is drawn in proportion to its storage,
so that all servers keep their replicas equally long. Within a zone, the least loaded of a few such
servers is taken, because filling a server there sends its viewers to other zones.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.bundle import rebind
from cdn_core.compiled.jit import outlined
from cdn_core.engine.accessors import size_of
from cdn_core.engine.memory import Memory, table
from cdn_core.engine.moves import may_take
from cdn_core.engine.random_numbers import draw, random_below
from cdn_core.engine.replicas import room_on
from cdn_core.engine.scope import any_open_server, open_count, roomy_count, roomy_server
from cdn_core.engine.state import NOBODY, WITHIN, State
from cdn_core.policies.structures.weighted_sampling import draw_server, rebuild_table
from cdn_core.scenario.policy import Policy

SEARCH_WIDTH = 8
"""How many servers or victims a search looks at before it settles or gives up. More find a better
target, and make each loss dearer.
"""


class RandomTarget(Memory):
    by_storage = table(np.int32)


def start(st: State, own: RandomTarget, policy: Policy) -> None:
    st.config.lists_open = True


def joined(st: State, own: RandomTarget) -> None:
    rebind(own, "by_storage", rebuild_table(own.by_storage, st.servers["storage"]))


@outlined
def server_with_room(st: State, c: int) -> Any:
    """Return a random server that can take `c` without evicting, or NOBODY if a few looks find
    none.
    """
    roomy = roomy_count(st)
    first = random_below(st.rng, roomy) if roomy > 1 else 0
    for i in range(min(roomy, SEARCH_WIDTH)):
        place = random_below(st.rng, roomy) if roomy > SEARCH_WIDTH else (first + i) % roomy
        s = roomy_server(st, place)
        if room_on(st, s) >= size_of(st, c) and may_take(st, s, c):
            return s
    return NOBODY


@outlined
def open_server(st: State, own: RandomTarget, c: int) -> Any:
    """Draw an open server that may take `c`, or return NOBODY.

    The first draws go by storage. They fail when most servers are full, so later ones use the list
    of open servers.
    """
    best: Any = NOBODY
    most, left = 0.0, SEARCH_WIDTH if st.scope.kind == WITHIN else 1
    for i in range(4 * SEARCH_WIDTH if open_count(st) > 0 else 0):
        by_storage = i < SEARCH_WIDTH
        s = draw_server(st, own.by_storage, draw(st.rng)) if by_storage else any_open_server(st)
        if st.free[s] > 0 and may_take(st, s, c):
            if st.free[s] / st.servers[s].streams > most:
                best, most = s, st.free[s] / st.servers[s].streams
            left -= 1
            if left == 0:
                break
    return best


def target(st: State, own: RandomTarget, c: int) -> Any:
    s = server_with_room(st, c)
    return s if s != NOBODY else open_server(st, own, c)
