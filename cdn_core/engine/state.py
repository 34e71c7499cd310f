"""Everything the engine knows, as arrays that compiled code can read.

In this package `st` is the state, `c` a content, `s` a server and `k` a slot. Time is counted in
mean service times.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cdn_core.engine.rules import RULES

Record = Any
Records = NDArray[Any]

NOBODY = -1
"""No server, no content or no slot. As the source of a copy: the data center."""
UPLOADING = -2
"""What a server is serving while it is the source of a copy."""

MAX_ORDERS = 16

SERVER = np.dtype(
    [
        ("filled", np.int32),  # stored[s, :filled] are its replicas,
        ("incoming", np.int32),  # and the next slots await their copies.
        ("serving", np.int32),
        ("roomy_at", np.int32),  # Its place in State.roomy, or NOBODY.
        ("present", np.bool_),
    ],
    align=True,
)

CONTENT = np.dtype(
    [
        ("first", np.uint32),  # Its holders are holders[first : first + replicas].
        ("replicas", np.int32),
        ("capacity", np.int32),
        ("in_service", np.int32),
        ("incoming", np.int32),
        ("wanted", np.bool_),  # A copy waits for one of its holders to become idle.
        ("requests", np.int64),
        ("losses", np.int64),
        ("lost_at", np.int64),  # The sequence number of its last loss, real or virtual.
        ("loss_score", np.float64),  # log Σ exp(t / time constant) over its losses.
    ],
    align=True,
)

QUEUE_ENTRY = np.dtype([("priority", np.float64), ("content", np.int64)], align=True)

ORDER = np.dtype(
    [(name, np.int64) for name in ("server", "victim", "content", "source")], align=True
)

TALLY = np.dtype(
    [
        ("random", np.uint64),
        ("servers", np.int64),
        ("busy", np.int64),
        ("roomy", np.int64),
        ("pool_end", np.int64),
        ("queued", np.int64),
        ("wanted", np.int64),
        ("orders", np.int64),
        ("moving", np.int64),
        ("move_limit", np.int64),
        ("last_loss", np.int64),
        ("losses", np.int64),
        ("virtual_losses", np.int64),
        ("virtual_tests", np.int64),
        ("least_surplus", np.float64),
    ]
)


class State(NamedTuple):
    # Indices are unsigned where they can be: that spares Numba a test for negative ones.
    rules: Record
    tally: Record
    servers: Records
    idle: NDArray[np.uint8]
    stored: NDArray[np.uint32]
    position: NDArray[np.uint32]
    """Where each stored replica stands in its content's list of holders."""
    roomy: NDArray[np.uint32]
    """The servers that have a free slot."""
    contents: Records
    available: NDArray[np.int32]
    """Z_c: the idle holders of each content."""
    holders: NDArray[np.uint32]
    queue: Records
    is_queued: NDArray[np.bool_]
    passed_over: NDArray[np.int64]
    """Victims that one search took out of the queue, because they could not make room."""
    scarcest: NDArray[np.int64]
    """The few contents with the smallest z*."""
    orders: Records
    """Moves that were begun, and that the caller has yet to collect."""


def records(count: int, dtype: np.dtype[Any]) -> Records:
    """Zeroed records whose fields read as attributes, compiled or not."""
    return np.zeros(count, np.dtype((np.record, dtype)))


def allocate(servers: int, slots: int, contents: int, rng: np.random.Generator) -> State:
    st = State(
        rules=records(1, RULES)[0],
        tally=records(1, TALLY)[0],
        contents=records(contents, CONTENT),
        available=np.zeros(contents, np.int32),
        queue=records(contents, QUEUE_ENTRY),
        is_queued=np.zeros(contents, np.bool_),
        passed_over=np.zeros(8, np.int64),
        scarcest=np.full(8, NOBODY, np.int64),
        orders=records(MAX_ORDERS, ORDER),
        **_server_arrays(servers, slots),
    )
    st.tally.random = rng.integers(2**64, dtype=np.uint64)
    st.tally.move_limit = np.iinfo(np.int64).max
    # Ids are in order of popularity, which a policy must not learn from the starting order.
    st.contents["lost_at"] = rng.permutation(contents) - contents
    st.contents["loss_score"] = st.contents["lost_at"] - 1e3
    return st


def with_room_for(st: State, servers: int) -> State:
    """The same state in larger arrays."""
    arrays = _server_arrays(servers, st.stored.shape[1])
    for name, larger in arrays.items():
        old = getattr(st, name)
        larger[: len(old)] = old
    return st._replace(**arrays)


def _server_arrays(count: int, slots: int) -> dict[str, Any]:
    servers = records(count, SERVER)
    servers["serving"] = servers["roomy_at"] = NOBODY
    return {
        "servers": servers,
        "idle": np.zeros(count, np.uint8),
        "stored": np.zeros((count, slots), np.uint32),
        "position": np.zeros((count, slots), np.uint32),
        "roomy": np.zeros(count, np.uint32),
        # Repacked lists take 1.5·md entries. The rest is for lists that outgrow their place.
        "holders": np.zeros(3 * count * slots + 2 * count + 1, np.uint32),
    }
