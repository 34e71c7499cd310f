"""Eviction of the least frequently lost content (LFL) among those that are available.

Losses count for less as they age. A content's priority is log Σ exp(t / time constant) over the
times t of its losses. That orders contents as their decayed counts would, and never needs decaying.
"""

import numpy as np

from cdn_core.engine.accessors import now
from cdn_core.engine.memory import Memory, shared, single
from cdn_core.engine.state import State
from cdn_core.policies.structures.victim_heap import VictimHeap
from cdn_core.scenario.policy import Policy

_LONG_AGO = 1e3
"""The starting priorities lie this many time constants in the past, so that a single loss outweighs
them.
"""


class Lfl(Memory):
    victims = shared(VictimHeap)
    settings = single(time_constant=np.float64)


def start(st: State, own: Lfl, policy: Policy) -> None:
    own.victims.priorities[:] = st.contents["lost_at"] - st.counters.last_loss - _LONG_AGO
    own.settings.time_constant = policy.lfl_time_constant


def on_loss(st: State, own: Lfl, c: int) -> None:
    priorities = own.victims.priorities
    priorities[c] = np.logaddexp(priorities[c], now(st) / own.settings.time_constant)
