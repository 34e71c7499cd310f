"""The built-in policies, and the loader of users' policies.

A policy is a list of modules, which `registry` picks for a `[policy]` table. A module is one file
that defines some of the engine's hooks (`cdn_core.engine.hooks`) and may declare a `Memory`. Beside
the hooks, which are compiled, it may define these plain functions:

- `start(st, own, policy)` is called when the policy is adopted.
- `joined(st, own)` is called after that, and whenever servers join.
- `forget(st, own, c)` is called when a content's number is reused. Without it, the content's rows
  are zeroed.
- `load(module, st, policy)` is called when the module is assembled, and returns it completed.
"""

from cdn_core.policies.assembly import adopt

__all__ = ["adopt"]
