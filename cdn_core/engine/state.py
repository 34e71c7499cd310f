"""Everything the engine knows, as arrays that compiled code can read.

Here and in the policies, `st` is this state, `c` a content, `s` a server and `r` a replica. Sizes
and storage are bytes, or slots where every content takes one. Time is in mean service times.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdn_core.compiled.bundle import Bundle

Record = Any
Records = NDArray[Any]

NOBODY = -1
"""No server, no content or no replica."""
UPLOADING = -2
"""What a stream carries while its server is the source of a copy."""
ORIGIN, THROUGH, PEER = -1, -2, -3
"""The sources of a copy, beside a server's own number. PEER is any available holder."""

SMALL = 32
"""A server that can store no more replicas than this is small: see `holders`."""
MAX_ORDERS = 16
"""The most moves that one event begins."""
MAX_SAMPLE = 64
HOOKS, LISTENERS = 16, 8


def layout(**fields: Any) -> np.dtype[Any]:
    """Of records whose fields read as attributes, compiled or not."""
    return np.dtype((np.record, np.dtype(list(fields.items()), align=True)))


def records(count: int, dtype: np.dtype[Any]) -> Records:
    return np.zeros(count, dtype)


SERVER = layout(
    top=np.int32,  # The slots that it has ever used.
    is_small=np.bool_,
    present=np.bool_,
    streams=np.int32,
    stored=np.int32,  # Its replicas.
    most=np.int32,  # The most that could fit.
    slots=np.int32,  # The length of its extents.
    extent=np.int32,  # The last of them.
    hole=np.int32,  # The first of its emptied slots.
    watched=np.uint32,  # The first in its chain of watched replicas.
    roomy_at=np.int32,  # Its place in State.roomy,
    open_at=np.int32,  # and in State.open.
    storage=np.int64,
    used=np.int64,  # By its replicas, and by the copies on their way,
    awaited=np.int64,  # which take this much.
)

EXTENT = layout(first=np.int32, start=np.int32, previous=np.int32)
"""A server's slots from number `start` on are the replicas from `first` on."""

REPLICA = layout(
    content=np.int32,  # NOBODY in an empty slot, and -2 - c while c is on its way.
    link=np.int32,  # Its place in State.holders, or the next empty slot, or the next copy of c.
    server=np.int32,
)

CONTENT = layout(
    size=np.int64,
    requests=np.int64,
    losses=np.int64,
    lost_at=np.int64,  # The sequence number of its last loss, real or virtual.
    in_service=np.int32,
    replicas=np.int32,
    incoming=np.int32,
    streams=np.int32,  # Of the servers that store or await it.
    claims=np.int32,  # Its replicas, those on their way, and those on absent servers.
    capacity=np.int32,  # Of its list of holders.
    coming=np.int32,  # The first of those on their way.
    awaits_peer=np.bool_,
)

SPAN = layout(first=np.uint32, end=np.uint32)
HOLDER = layout(server=np.int32, replica=np.int32)
HOOK = layout(code=np.int64, memory=np.int64)
ORDER = layout(server=np.int64, content=np.int64, source=np.int64, victims_end=np.int64)
FAULT = layout(happened=np.bool_, raised=np.bool_, hook=np.int64, x=np.int64, answer=np.int64)
STRIDE = layout(address=np.int64, step=np.int64)

TALLY = layout(
    random=np.uint64,
    now=np.float64,
    asked=np.int64,  # What the current request wants of its content's size.
    carried=np.int64,  # The sum of that, over the requests that took a stream.
    through=np.int64,  # The server that passes the current loss through, or NOBODY.
    servers=np.int64,
    large=np.int64,
    full=np.int64,  # Servers with no free stream.
    streams=np.int64,
    busy=np.int64,  # Streams in use.
    storage=np.int64,
    slots=np.int64,  # The contents of typical size that all servers could store.
    replicas=np.int64,
    open=np.int64,
    roomy=np.int64,
    watched=np.int64,
    orders=np.int64,
    victims=np.int64,
    moving=np.int64,
    move_limit=np.int64,
    last_loss=np.int64,
    losses=np.int64,
    virtual_losses=np.int64,
    typical_size=np.int64,
    copy_source=np.int64,  # After a real loss.
    copy_time=np.float64,
    is_sized=np.bool_,  # Storage is in bytes, and an upload takes as long as a response.
    needs_stream=np.bool_,  # The copy being placed passes through its target.
    lists_open=np.bool_,  # Whether State.open is kept up,
    marks_open=np.bool_,  # and State.open_bits with State.available.
    # The ends of the pools, which `growth` keeps ahead of.
    replicas_end=np.int64,
    holders_end=np.int64,
    extents_end=np.int64,
    most_slots=np.int64,
    interrupted=np.bool_,  # Python has to step in: a pool is running out, or a policy has failed.
)


class State(Bundle):
    tally: Record
    servers: Records
    free: NDArray[np.int32]
    """Each server's free streams."""
    rows: Records
    """A small server's slots are the replicas from `first` to `end`. A large one's row is empty."""
    open: NDArray[np.int32]
    """The servers that have one."""
    roomy: NDArray[np.int32]
    """The servers with room for a content of typical size."""
    extents: Records
    replicas: Records
    watch_links: NDArray[np.uint32]
    contents: Records
    spans: Records
    """A content's holders are `holders[first:end]`."""
    holders: Records
    open_bits: NDArray[np.uint64]
    """Set for each place in `holders` that has an open small server."""
    available: NDArray[np.int32]
    """How many each content has of those."""
    watched: NDArray[np.bool_]
    hooks: Records
    fault: Record
    """The first thing that a user's policy did wrong."""
    strides: Records
    """Where the policy keeps what it knows of each content,"""
    replica_stride: Record
    """and the first of what it knows of each replica."""
    orders: Records
    """Moves that were begun, and that the caller has yet to collect,"""
    victims: NDArray[np.int32]
    """and the contents that made room for them."""
    found: Records
    sample: NDArray[np.int32]


def allocate(sizes: NDArray[np.int64], rng: np.random.Generator) -> State:
    count = len(sizes)
    st = State(
        tally=records(1, TALLY)[0],
        servers=records(0, SERVER),
        free=np.zeros(0, np.int32),
        rows=records(0, SPAN),
        open=np.zeros(0, np.int32),
        roomy=np.zeros(0, np.int32),
        extents=records(0, EXTENT),
        replicas=records(0, REPLICA),
        watch_links=np.zeros(0, np.uint32),
        contents=records(count, CONTENT),
        spans=records(count, SPAN),
        holders=records(0, HOLDER),
        open_bits=np.zeros(0, np.uint64),
        available=np.zeros(count, np.int32),
        watched=np.zeros(count, np.bool_),
        hooks=records(HOOKS * LISTENERS, HOOK),
        fault=records(1, FAULT)[0],
        strides=records(LISTENERS, STRIDE),
        replica_stride=records(1, STRIDE)[0],
        orders=records(MAX_ORDERS, ORDER),
        victims=np.zeros(0, np.int32),
        found=records(MAX_SAMPLE, HOLDER),
        sample=np.zeros(MAX_SAMPLE, np.int32),
    )
    st.tally.random = rng.integers(2**64, dtype=np.uint64)
    st.tally.move_limit = np.iinfo(np.int64).max
    st.contents["size"] = sizes
    # Ids are in order of popularity, which a policy must not learn from the starting order.
    st.contents["lost_at"] = rng.permutation(count) - count
    return st
