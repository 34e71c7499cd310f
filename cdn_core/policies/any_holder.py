"""Matching: any available holder, as in the paper."""

from typing import Any

from cdn_core.engine.holders import random_replica
from cdn_core.engine.memory import Memory
from cdn_core.engine.state import State


def choose(st: State, own: Memory, c: int) -> Any:
    return random_replica(st, c)
