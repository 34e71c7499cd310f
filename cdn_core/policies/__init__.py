"""The policies: one file for each part, and in `table` the parts that each name stands for.

A part answers the engine's questions (`cdn_core.engine.hooks`) and keeps its own `Memory`. Beside
those compiled functions it may define two plain ones: `start(st, own, policy)`, which is called
when it is adopted, and `joined(st, own)`, called then and whenever servers have joined.
"""

from cdn_core.policies.assembly import adopt

__all__ = ["adopt"]
