"""Eviction of the least recently lost content (LRL) among those that are available.

A content's priority is the sequence number of its last loss, real or virtual. With
`policy.restricted_victim`, a victim must also have been lost before the previous loss of the
content that is copied.
"""

from typing import Any

import numpy as np

from cdn_core.engine.memory import Memory, per_content, shared, single
from cdn_core.engine.state import State
from cdn_core.policies.eviction.victim_first import VictimFirst, first_victims_server
from cdn_core.policies.structures.victim_heap import VictimHeap
from cdn_core.scenario.policy import Policy


class Lrl(Memory):
    victims = shared(VictimHeap)
    search = shared(VictimFirst)
    lost_before = per_content(np.float64)
    """The sequence number of each content's last loss but one."""
    settings = single(is_restricted=np.bool_)


def start(st: State, own: Lrl, policy: Policy) -> None:
    own.victims.priorities[:] = st.contents["lost_at"]
    own.settings.is_restricted = policy.restricted_victim


def on_loss(st: State, own: Lrl, c: int) -> None:
    own.lost_before[c], own.victims.priorities[c] = (
        own.victims.priorities[c],
        st.counters.last_loss + 1,
    )


def target(st: State, own: Lrl, c: int) -> Any:
    ceiling = own.lost_before[c] if own.settings.is_restricted else np.inf
    return first_victims_server(st, own.search, c, ceiling)
