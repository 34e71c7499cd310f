"""Everything that the engine knows, as arrays and records that compiled code can read.

Here and in the policies, `st` is this state, `c` is a content, `s` is a server, `r` is a
replica and `z` is a zone. All four are numbers. Sizes and storage are in bytes, or in slots where
every content takes one. Time is in mean service times. A server is *open* while it has a free
stream, and *full* otherwise.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdn_core.compiled.bundle import Bundle

Record = Any
Records = NDArray[Any]

NOBODY = -1
"""Stands for no server, no content or no replica."""
UPLOADING = -2
"""What a stream carries while its server is the source of a copy."""
ORIGIN, THROUGH, PEER = -1, -2, -3
"""The sources of a copy, other than a server's own number: the data center, the lost request as it
is pulled through, and any available holder.
"""
NEAR_FIRST, NEAREST, ISOLATED, BLIND = range(4)
"""The values of `policy.zoning`."""
EVERYWHERE, WITHIN, OPEN_TO = range(3)
"""The kinds of scope: all servers, the servers of one zone, and those that may send to one zone."""
OPEN, ROOMY = range(2)
"""The two lists of servers that each zone has."""

SMALL = 32
"""A server is *small* if it can store at most this many replicas, and `holders` says what it gains
by that. A higher limit extends the gain to more servers, and makes each of their requests dearer.
"""
MAX_NEW_MOVES = 16
"""The most moves that can begin before the caller collects them."""
MAX_SAMPLE = 64
"""The most holders or replicas that `available_holders` or `sample` returns."""
HOOKS = 16
"""`State.hooks` has room for this many kinds of hook."""
LISTENERS = 10
"""Each hook has this many entries in `State.hooks`. An empty entry ends its list of modules."""


def layout(**fields: Any) -> np.dtype[Any]:
    """Return the dtype of a record whose fields are attributes, both in compiled code and in
    Python.
    """
    return np.dtype((np.record, np.dtype(list(fields.items()), align=True)))


def records(count: int, dtype: np.dtype[Any]) -> Records:
    return np.zeros(count, dtype)


SERVER = layout(
    top=np.int32,  # How many of its slots it has ever used.
    is_small=np.bool_,
    present=np.bool_,
    keeps_replicas=np.bool_,  # Whether it takes only the copies that fit in its free room.
    streams=np.int32,
    stored=np.int32,  # How many replicas it stores.
    stored_pins=np.int32,  # How many of those are pinned.
    max_replicas=np.int32,  # The most replicas that could fit.
    slots=np.int32,  # The total length of its extents.
    extent=np.int32,  # Its latest extent.
    free_slot=np.int32,  # The first in its list of emptied slots, or NOBODY.
    watched=np.uint32,  # The first link in its chain of watched replicas.
    roomy_at=np.int32,  # Its place in State.roomy, or NOBODY.
    open_at=np.int32,  # Its place in State.open.
    upload=np.float32,  # The bytes a second that its responses share, or 0 if they are paced.
    zone=np.int32,
    storage=np.int64,
    used=np.int64,  # The storage that its replicas and the copies on their way take.
    unevictable=np.int64,  # The part of that which is on its way or pinned.
    pinned=np.int64,  # The part that is pinned, whether it is stored or on its way.
)

ZONE = layout(
    is_exclusive=np.bool_,
    servers=np.int32,  # How many of its servers are present.
    first=np.int32,  # The row of State.listed at which its lists begin.
)

EXTENT = layout(first=np.int32, start=np.int32, previous=np.int32)
"""A run of a server's slots: its slots from number `start` on are the replicas from `first` on."""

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
    streams=np.int32,  # The streams of all servers that store or await it.
    claims=np.int32,  # Its replicas, with those on their way and those on suspended servers.
    capacity=np.int32,  # The places that are set aside for its list of holders.
    first_incoming=np.int32,  # The first in its list of replicas on their way.
    awaits_peer=np.bool_,  # Whether a copy of it will begin once a holder is available.
    is_led=np.bool_,  # Whether it has been asked for as one of several slices of a response.
    awaited_in=np.int16,  # The zone for which that copy is meant.
)

SPAN = layout(first=np.uint32, end=np.uint32)
HOLDER = layout(server=np.int32, replica=np.int32)
HOOK = layout(code=np.int64, memory=np.int64)
NEW_MOVE = layout(
    server=np.int64, content=np.int64, source=np.int64, is_through=np.bool_, victims_end=np.int64
)
FAULT = layout(happened=np.bool_, raised=np.bool_, hook=np.int64, x=np.int64, answer=np.int64)
"""The first thing that a user's policy did wrong: the hook, its argument and its answer."""
STRIDE = layout(address=np.int64, step=np.int64)

GENERATOR = layout(state=np.uint64)
"""The state of a generator of `random_numbers`."""

CONFIG = layout(
    typical_size=np.int64,  # The size of an ordinary content.
    move_limit=np.int64,  # No move begins while this many are under way.
    copy_source=np.int64,  # Where the copy after a real loss comes from.
    copy_time=np.float64,  # The mean services that a copy takes.
    is_sized=np.bool_,  # Whether sizes are bytes, so that an upload takes as long as a response.
    lists_open=np.bool_,  # Whether the policy needs `State.open` kept up to date.
    marks_open=np.bool_,  # Whether it needs `State.open_bits` and `State.available` too.
    zoning=np.int8,
    # Whether zones can change a decision: the servers are in several, or in an exclusive one.
    is_zoned=np.bool_,
    has_exclusive_servers=np.bool_,
    cross_zone_cost=np.float64,
)
"""The settings. Python writes them between events, and compiled code only reads them."""

COUNTERS = layout(
    # The servers that are present, and what they offer.
    servers=np.int64,
    large_servers=np.int64,
    streams=np.int64,
    storage=np.int64,
    slots=np.int64,  # How many contents of typical size they could store.
    # What they are doing now.
    replicas=np.int64,
    pins=np.int64,
    full_servers=np.int64,
    busy_streams=np.int64,
    moves_under_way=np.int64,
    watched=np.int64,  # The contents that are watched until they are available again.
    # What has happened since the start.
    carried=np.int64,  # The sum of `REQUEST.asked` over the requests that a server took.
    losses=np.int64,
    virtual_losses=np.int64,
    last_loss=np.int64,  # The sequence number of the latest loss, real or virtual.
    # How many entries of `State.open`, `roomy`, `new_moves` and `victims` are in use.
    open_servers=np.int64,
    roomy_servers=np.int64,
    new_moves=np.int64,
    victims=np.int64,
    # How far the pools are used. `pools` lengthens them before they run out.
    replicas_end=np.int64,
    holders_end=np.int64,
    extents_end=np.int64,
    most_slots=np.int64,  # The most slots that any one server has.
    interrupted=np.bool_,  # Whether Python must lengthen a pool or report a policy's fault.
)
"""The totals that the engine keeps up to date as events happen."""

REQUEST = layout(
    now=np.float64,  # The time of the current event, which may also be a release or a copy's end.
    asked=np.int64,  # How much of its content's size the request wants.
    lead=np.int64,  # The server that already has a stream for its response, or NOBODY.
    offset=np.int64,  # With a lead, where the slice that it asks for begins in the whole content.
    has_more=np.bool_,  # Without a lead, whether more slices follow, so that its server will lead.
    zone=np.int64,  # The viewer's zone.
    destination=np.int64,  # The zone to which the bytes go next: the lead's, or else the viewer's.
    through_server=np.int64,  # The server that pulls it through, or NOBODY.
    through_source=np.int64,  # The peer that feeds that server, or THROUGH.
    is_pull_through=np.bool_,  # Whether the copy being placed needs a free stream on its target.
)
"""The request that is being handled. The next one overwrites it."""

SCOPE = layout(kind=np.int64, zone=np.int64)
"""The servers that a search for a holder or a target may find. `scope` describes it."""


class State(Bundle):
    """All of the engine's arrays and records, which compiled code receives as one pointer."""

    config: Record
    counters: Record
    request: Record
    scope: Record
    rng: Record
    servers: Records
    free: NDArray[np.int32]
    """The number of free streams on each server."""
    rows: Records
    """A small server's slots are `replicas[first:end]`. A large server's span is empty."""
    open: NDArray[np.int32]
    """The servers that have a free stream, in no order."""
    roomy: NDArray[np.int32]
    """The servers that have room for a content of typical size, in no order."""
    zones: Records
    listed: NDArray[np.int32]
    """The same two lists for each zone, as the columns OPEN and ROOMY. See `zone_lists`."""
    listed_at: NDArray[np.int32]
    """Each server's rows in `listed`."""
    list_lengths: NDArray[np.int32]
    """The lengths of each zone's lists."""
    extents: Records
    replicas: Records
    watch_links: NDArray[np.uint32]
    """For each replica, the next one in its server's chain of watched replicas."""
    pinned: NDArray[np.bool_]
    """For each replica, whether it is pinned."""
    contents: Records
    spans: Records
    """A content's holders are `holders[first:end]`."""
    holders: Records
    open_bits: NDArray[np.uint64]
    """One bit for each place in `holders`, which is set if that server is small and open."""
    available: NDArray[np.int32]
    """For each content, the number of its holders whose bit is set."""
    watched: NDArray[np.bool_]
    """For each content, whether `on_available` is due once a holder has a free stream."""
    hooks: Records
    fault: Record
    strides: Records
    """Where the policy's arrays with a row for each content are, so that they can be prefetched."""
    replica_stride: Record
    """Where the policy's first array with a row for each replica is."""
    new_moves: Records
    """The moves that have begun and that the caller has yet to collect."""
    victims: NDArray[np.int32]
    """The contents that were evicted for the new moves, in the same order."""
    found: Records
    """The buffer in which `available_holders` returns its result."""
    sample: NDArray[np.int32]
    """The buffer in which `sample` returns its result."""


def allocate(sizes: NDArray[np.int64], rng: np.random.Generator) -> State:
    """Return the state of a cluster with these contents and no servers."""
    count = len(sizes)
    st = State(
        config=records(1, CONFIG)[0],
        counters=records(1, COUNTERS)[0],
        request=records(1, REQUEST)[0],
        scope=records(1, SCOPE)[0],
        rng=records(1, GENERATOR)[0],
        servers=records(0, SERVER),
        free=np.zeros(0, np.int32),
        rows=records(0, SPAN),
        open=np.zeros(0, np.int32),
        roomy=np.zeros(0, np.int32),
        zones=records(1, ZONE),
        listed=np.zeros((0, 2), np.int32),
        listed_at=np.zeros((0, 2), np.int32),
        list_lengths=np.zeros((1, 2), np.int32),
        extents=records(0, EXTENT),
        replicas=records(0, REPLICA),
        watch_links=np.zeros(0, np.uint32),
        pinned=np.zeros(0, np.bool_),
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
        new_moves=records(MAX_NEW_MOVES, NEW_MOVE),
        victims=np.zeros(0, np.int32),
        found=records(MAX_SAMPLE, HOLDER),
        sample=np.zeros(MAX_SAMPLE, np.int32),
    )
    st.rng.state = rng.integers(2**64, dtype=np.uint64)
    st.config.move_limit = np.iinfo(np.int64).max
    st.request.lead = NOBODY
    st.contents["size"] = sizes
    # Contents are numbered by popularity. A random order keeps a policy from learning that here.
    st.contents["lost_at"] = rng.permutation(count) - count
    return st
