"""Drawing a server in proportion to a weight, in constant time.

Each server owns its share of the rows of a table, and a draw picks a row. When the weights change,
as few rows as possible change their owner, so the table also serves for consistent hashing.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.random_numbers import cheap_draw, index_of
from cdn_core.engine.scope import in_scope
from cdn_core.engine.state import EVERYWHERE, State

_ROWS_PER_SERVER = 32
"""More rows follow the weights more closely, and miss the processor's cache more often."""
_FEWEST_ROWS = 2**12
"""A table this short fits in the cache, so even a few servers get this many rows."""
_MOST_ROWS = 2**23
"""This caps the table's memory, at the price of coarser shares in a vast fleet."""
_MOST_TRIES = 2048
"""A draw tries this many rows for a server that is in scope. More keep to the weights in a smaller
zone, and take longer where they find none."""


@inlined
def draw_server(st: State, owners: Any, bits: Any) -> Any:
    """Return the owner of the row that these random bits pick, among the servers in scope.

    If those own too few rows to be found, the result is out of scope.
    """
    s = np.int64(owners[index_of(bits, len(owners))])
    return s if st.scope.kind == EVERYWHERE else _draw_in_scope(st, owners, bits, s)


@outlined
def _draw_in_scope(st: State, owners: Any, bits: Any, s: Any) -> Any:
    for _ in range(_MOST_TRIES):
        if in_scope(st, s):
            break
        bits = cheap_draw(bits)
        s = np.int64(owners[index_of(bits, len(owners))])
    return s


def rebuild_table(owners: NDArray[np.int32], weights: NDArray[Any]) -> NDArray[np.int32]:
    """Return the table for new weights, made from the old table `owners`, which may be empty."""
    if not weights.any():
        return owners if len(owners) else np.full(_FEWEST_ROWS, -1, np.int32)
    wanted = np.clip(_ROWS_PER_SERVER * np.count_nonzero(weights), _FEWEST_ROWS, _MOST_ROWS)
    rows = max(1 << (int(wanted) - 1).bit_length(), len(owners))
    owners = np.repeat(owners, rows // len(owners)) if len(owners) else np.full(rows, -1, np.int32)
    ends = np.round(np.cumsum(weights / weights.sum()) * rows).astype(np.int64)
    quotas = np.diff(ends, prepend=0)
    order = np.argsort(owners, kind="stable")
    ordered = owners[order]
    rank = np.arange(rows) - np.searchsorted(ordered, ordered)
    is_kept = (ordered >= 0) & (rank < quotas[ordered])
    lacking = quotas - np.bincount(ordered[is_kept], minlength=len(quotas))
    owners[order[~is_kept]] = np.repeat(np.arange(len(quotas)), lacking)
    return owners
