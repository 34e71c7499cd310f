"""The paper's rules without a coordinator: any open server evicts its lowest priority."""

from typing import Any

from cdn_core.engine.memory import Memory, shared
from cdn_core.engine.state import State
from cdn_core.policies.lowest import lowest_on
from cdn_core.policies.queue import Queue, priority_of


class CoordinatorFree(Memory):
    queue = shared(Queue)


def victim(st: State, own: CoordinatorFree, s: int) -> Any:
    return lowest_on(st, own.queue, s, priority_of)[0]
