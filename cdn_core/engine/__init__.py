"""Who holds what, who is busy and what is moving. Policies decide; this package keeps the books."""

from cdn_core.engine.engine import Engine, Inventories, Move
from cdn_core.engine.policy_modules import PolicyModule
from cdn_core.engine.state import NOBODY, ORIGIN, THROUGH

__all__ = ["NOBODY", "ORIGIN", "THROUGH", "Engine", "Inventories", "Move", "PolicyModule"]
