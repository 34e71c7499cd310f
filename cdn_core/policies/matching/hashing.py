"""Matching and placement by weighted consistent hashing with bounded loads.

Each content has its own sequence of servers, in which a server comes up in proportion to its
weight. The first server with a free stream serves the content, or gets its new replica. If that
server lacks the content while another holder is available, the other holder serves, because the
coordinator knows all the holders. Within a zone, a sequence skips the servers of other zones.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.bundle import rebind
from cdn_core.compiled.jit import inlined
from cdn_core.engine.holders import holder_count, holder_of
from cdn_core.engine.memory import Memory, single, table
from cdn_core.engine.moves import may_take
from cdn_core.engine.random_numbers import nth_draw, scramble
from cdn_core.engine.scope import any_open_server, in_scope, open_count
from cdn_core.engine.slots import replica_on
from cdn_core.engine.state import NOBODY, State
from cdn_core.policies.matching.least_loaded import least_loaded
from cdn_core.policies.random_target import SEARCH_WIDTH
from cdn_core.policies.structures.weighted_sampling import draw_server, rebuild_table
from cdn_core.scenario.policy import Policy

SEQUENCE_LENGTH = 32
"""How far a search follows a content's sequence before it takes any open server. A longer search
keeps more contents on their own servers when nearly all are full, and takes longer.
"""


class Hashing(Memory):
    owners = table(np.int32)
    settings = single(by_storage=np.bool_)


def start(st: State, own: Hashing, policy: Policy) -> None:
    own.settings.by_storage = policy.hash_weight == "storage"


def joined(st: State, own: Hashing) -> None:
    weights = st.servers["storage" if own.settings.by_storage else "streams"]
    rebind(own, "owners", rebuild_table(own.owners, weights))


@inlined
def _in_sequence(st: State, own: Hashing, c: int, i: int) -> Any:
    """Return server number `i` in the sequence of `c`."""
    return draw_server(st, own.owners, nth_draw(scramble(np.uint64(c + 1)), i))


def choose(st: State, own: Hashing, c: int) -> Any:
    if holder_count(st, c) <= 1:
        is_available = holder_count(st, c) == 1 and st.free[holder_of(st, c, 0).server] > 0
        return holder_of(st, c, 0).replica if is_available else NOBODY
    for i in range(SEQUENCE_LENGTH):
        s = _in_sequence(st, own, c, i)
        if st.free[s] > 0 and in_scope(st, s):
            r = replica_on(st, s, c)
            if r != NOBODY:
                return r
            break
    return least_loaded(st, c)


def target(st: State, own: Hashing, c: int) -> Any:
    for i in range(SEQUENCE_LENGTH + SEARCH_WIDTH if open_count(st) > 0 else 0):
        s = _in_sequence(st, own, c, i) if i < SEQUENCE_LENGTH else any_open_server(st)
        if st.free[s] > 0 and may_take(st, s, c):
            return s
    return NOBODY
