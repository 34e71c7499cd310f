"""The decision engine, which both the simulator and the coordinator run.

It records which server holds which content, which streams are busy and which copies are under way,
and it asks a policy for every decision. Python callers use `Engine`. docs/engine.md gives an
overview of the modules.
"""

from cdn_core.engine.engine import Engine, Move
from cdn_core.engine.inventories import Inventories
from cdn_core.engine.policy_modules import PolicyModule
from cdn_core.engine.state import NOBODY, ORIGIN, THROUGH

__all__ = ["NOBODY", "ORIGIN", "THROUGH", "Engine", "Inventories", "Move", "PolicyModule"]
