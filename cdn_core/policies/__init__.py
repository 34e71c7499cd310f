"""The policies: one file for each part, and in `table` the parts that each name stands for.

A part answers the engine's questions (`cdn_core.engine.hooks`) and keeps its own `Memory`. Beside
those compiled functions it may define plain ones: `start(st, own, policy)` for when it is adopted,
`joined(st, own)` for then and whenever servers have joined, and `forget(st, own, c)` for when a
content's number is reused, if zeroing its rows is not right.
"""

from cdn_core.policies.assembly import adopt

__all__ = ["adopt"]
