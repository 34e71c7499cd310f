"""Everything the engine knows, as arrays that compiled code can read.

In this package `st` is the state, `c` a content, `s` a server and `k` a slot. Time is counted in
mean service times.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdn_core.compiled.bundle import Bundle
from cdn_core.engine.rules import RULES

Record = Any
Records = NDArray[Any]

NOBODY = -1
"""No server, no content or no slot. As the source of a copy: the data center."""
UPLOADING = -2
"""What a server is serving while it is the source of a copy."""

MAX_ORDERS = 16
"""The most moves that one event begins."""

SERVER = np.dtype(
    [
        ("filled", np.int32),  # stored[s, :filled] are its replicas,
        ("incoming", np.int32),  # and the next slots await their copies.
        ("serving", np.int32),
        ("roomy_at", np.int32),  # Its place in State.roomy, or NOBODY.
        ("idle_at", np.int32),  # Its place in State.idlers.
        ("present", np.bool_),
        ("uploading_since", np.float64),
    ],
    align=True,
)

CONTENT = np.dtype(
    [
        ("replicas", np.int32),
        ("capacity", np.int32),  # Of its list of idle holders.
        ("in_service", np.int32),
        ("incoming", np.int32),
        ("wanted", np.bool_),  # A copy waits for one of its holders to become idle.
        ("requests", np.int64),
        ("losses", np.int64),
        ("lost_at", np.int64),  # The sequence number of its last loss, real or virtual.
        ("lost_before", np.int64),  # And that of the loss before.
        ("loss_score", np.float64),  # log Σ exp(t / time constant) over its losses.
        ("evictions", np.float64),  # With a random fraction that breaks ties.
        ("asked_at", np.int64),  # The sequence number of its last request.
    ],
    align=True,
)

WINDOWS = 5

ESTIMATE = np.dtype(
    [
        ("counted_at", np.float64),  # The age to which its State.counts are decayed.
        ("appraised_at", np.float64),
        ("rate", np.float64),
        ("trust", np.float64),  # The share of the horizon for which that rate should hold.
        ("loss_rate", np.float64),  # As predicted, per unit of age.
        ("handicap", np.float64),  # Replicas to discount, for losses beyond those predicted.
        ("gain", np.float64),  # Losses that one more replica would save, over the horizon.
        ("worth", np.float64),  # Losses that its last replica saves, over the horizon.
        ("stake", np.float64),  # Losses to expect each time that it runs out of idle holders.
    ]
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
        ("now", np.float64),
        ("idlers", np.int64),
        ("last_request", np.int64),
        ("last_use", np.int64),
        # The rest belongs to the estimates.
        ("age", np.float64),  # Requests seen, per server.
        ("seen_at", np.float64),
        ("mean_gap", np.float64),
        ("mean_busy", np.float64),
        ("next_appraisal", np.int64),
        ("upload_time", np.float64),
        ("long_run_weight", np.float64),
        ("rescue_price", np.float64),
        ("slot_price", np.float64),  # What victims have cost lately, as above for rescues.
        ("copy_overdraft", np.float64),
        ("copy_price", np.float64),
    ]
)


@dataclass(frozen=True)
class State(Bundle):
    # Indices are unsigned where they can be: that spares Numba a test for negative ones.
    rules: Record
    tally: Record
    servers: Records
    idle: NDArray[np.uint8]
    stored: NDArray[np.uint32]
    position: NDArray[np.uint32]
    """Where each available replica stands in `holders`."""
    usage: NDArray[np.int64]
    """For each stored replica: when it was last used under LRU, and how often under LFU."""
    idlers: NDArray[np.uint32]
    """The idle servers."""
    roomy: NDArray[np.uint32]
    """The servers that have a free slot."""
    contents: Records
    first: NDArray[np.uint32]
    end: NDArray[np.uint32]
    """A content's idle holders are `holders[first[c] : end[c]]`."""
    estimates: Records
    counts: NDArray[np.float64]
    """Each content's requests, decayed over each of the windows."""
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
        end=np.zeros(contents, np.uint32),
        first=np.zeros(contents, np.uint32),
        estimates=records(contents, ESTIMATE),
        counts=np.zeros((contents, WINDOWS)),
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
    st.contents["asked_at"] = st.contents["lost_at"]
    st.contents["evictions"] = rng.random(contents)
    return st


def with_room_for(st: State, servers: int) -> State:
    """The same state in larger arrays."""
    arrays = _server_arrays(servers, st.stored.shape[1])
    for name, larger in arrays.items():
        old = getattr(st, name)
        larger[: len(old)] = old
    return replace(st, **arrays)


def _server_arrays(count: int, slots: int) -> dict[str, Any]:
    servers = records(count, SERVER)
    servers["serving"] = servers["roomy_at"] = NOBODY
    return {
        "servers": servers,
        "idle": np.zeros(count, np.uint8),
        "stored": np.zeros((count, slots), np.uint32),
        "position": np.zeros(count * slots, np.uint32),
        "usage": np.zeros((count, slots), np.int64),
        "idlers": np.zeros(count, np.uint32),
        "roomy": np.zeros(count, np.uint32),
        # Repacked lists take 1.5·md entries. The rest is for lists that outgrow their place.
        "holders": np.zeros(3 * count * slots + 2 * count + 1, np.uint32),
    }
