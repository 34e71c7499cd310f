"""The decision engine that the coordinator and the simulator share."""

from cdn_core.engine.engine import Engine, Move
from cdn_core.engine.state import NOBODY

__all__ = ["NOBODY", "Engine", "Move"]
