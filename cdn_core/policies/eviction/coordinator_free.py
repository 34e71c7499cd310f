"""Eviction by the paper's rules, in their variant without a coordinator.

A random open server gets the copy, and evicts the content of lowest priority among its own.
"""

from typing import Any

from cdn_core.engine.memory import Memory, shared
from cdn_core.engine.state import State
from cdn_core.policies.eviction.victim_first import priority_of
from cdn_core.policies.lowest_score import lowest_on
from cdn_core.policies.structures.victim_heap import VictimHeap


class CoordinatorFree(Memory):
    victims = shared(VictimHeap)


def victim(st: State, own: CoordinatorFree, s: int) -> Any:
    return lowest_on(st, own.victims, s, priority_of)[0]
