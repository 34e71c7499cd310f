"""Eviction of a random content among those that are available.

With `policy.eviction_counters`, the victim is instead the available content that has been evicted
least often.
"""

from typing import Any

import numpy as np

from cdn_core.engine.accessors import chance
from cdn_core.engine.memory import Memory, shared, single
from cdn_core.engine.slots import content_of
from cdn_core.engine.state import EVERYWHERE, NOBODY, State
from cdn_core.policies.eviction.victim_first import (
    VictimFirst,
    first_victims_server,
    server_to_replace,
)
from cdn_core.policies.random_target import SEARCH_WIDTH, server_with_room
from cdn_core.policies.structures.victim_heap import VictimHeap, random_available
from cdn_core.scenario.policy import Policy


class RandomContent(Memory):
    victims = shared(VictimHeap)
    search = shared(VictimFirst)
    settings = single(counts=np.bool_)


def start(st: State, own: RandomContent, policy: Policy) -> None:
    """Set the priorities. Each is a count of evictions, plus a random fraction that breaks ties."""
    own.settings.counts = policy.eviction_counters
    fractions = np.random.default_rng(int(st.rng.state)).random(len(st.contents))
    own.victims.priorities[:] = fractions * policy.eviction_counters


def on_dropped(st: State, own: RandomContent, r: int) -> None:
    if own.settings.counts:
        priorities, c = own.victims.priorities, content_of(st, r)
        priorities[c] = np.floor(priorities[c]) + 1 + chance(st)


def target(st: State, own: RandomContent, c: int) -> Any:
    if own.settings.counts or st.scope.kind != EVERYWHERE:
        return first_victims_server(st, own.search, c, np.inf)
    s = server_with_room(st, c)
    for _ in range(SEARCH_WIDTH):
        unwanted = random_available(st, own.victims) if s == NOBODY else NOBODY
        if unwanted == NOBODY:
            break
        s = server_to_replace(st, own.search, unwanted, c)
    return s
