"""The simulator's own state: the events that are due, and what it has measured."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cdn_core.compiled.bundle import Bundle
from cdn_core.engine import Engine
from cdn_core.engine.heap import ENTRY as HEAP_ENTRY
from cdn_core.engine.state import GENERATOR, Record, Records, layout, records
from cdn_core.scenario.cluster import Group
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand, Floats

CLOCK = layout(
    # The event queue.
    entries=np.int64,  # How many entries of `World.services` are in use.
    ended=np.int64,  # How many of those have ended.
    first_new=np.int64,  # Where this batch's requests begin in `World.unsorted`.
    # The timers.
    next_timer=np.float64,
    copies=np.int64,  # How many copies are under way.
    service_per_byte=np.float64,  # The time that a byte takes in a fleet, and otherwise 0.
    failure_rate=np.float64,
    return_rate=np.float64,
    next_churn=np.float64,
    marks_passed=np.int64,
    # The samples of Z.
    samples=np.int64,
    until_sample=np.int64,  # The requests until the next sample.
    histogram=np.int64,  # The width of `World.available_counts`.
)
"""When each kind of event is next due."""

MEASURED = layout(
    origin_copies=np.int64,
    peer_copies=np.int64,
    interrupted=np.int64,
    lost_bytes=np.float64,  # The bytes that viewers asked for and no replica sent.
    origin_bytes=np.float64,
    peer_bytes=np.float64,
)

GROUP = layout(bytes=np.float64, stream_time=np.float64)
"""The bytes that a group's servers sent from their stores, and the total length of the services and
uploads that they began.
"""

SERVICE = layout(end=np.float64, server=np.int32, content=np.int32)
"""A stream in use. For a pull-through, the content is inverted, as ~c."""

COPY = layout(server=np.int64, content=np.int64, source=np.int64)

DIGIT_BITS = 11
"""The width of a digit in the radix sort. Wider digits leave fewer ties, and need more counters."""
LOOK_AHEAD = 4
"""Memory is prefetched this many events ahead. Fewer hide less of the wait for it."""


class World(Bundle):
    """All of the simulator's arrays and records, which compiled code receives as one pointer."""

    clock: Record
    churn_rng: Record
    measured: Record
    groups: Records
    group_of: NDArray[np.uint8]
    sizes: Floats
    """Each content's size in bytes, even where the engine counts slots."""
    services: Records
    """The services under way and the requests of this batch, in the order of their ends."""
    unsorted: Records
    """The same entries before sorting: first the old ones, then the new ones in order of
    arrival.
    """
    places: NDArray[np.uint32]
    """The place in `services` of each entry of `unsorted`."""
    keys: NDArray[np.int64]
    spare_keys: NDArray[np.int64]
    digit_counts: NDArray[np.uint32]
    copies: Records
    copy_heap: Records
    """A heap of the copies under way, by their ends. The entries past it name free places in
    `copies`.
    """
    available_sum: NDArray[np.int64]
    available_counts: NDArray[np.int64]
    """How often each content was seen with each Z. The last column also counts all larger
    values.
    """
    marks: Floats
    """The times at which the origin's bytes are written to `readings`. The last is infinity."""
    readings: Floats


def create_world(
    scenario: Scenario,
    demand: Demand,
    engine: Engine,
    batch: int,
    histogram: int,
    marks: Floats | None,
    rng: np.random.Generator,
) -> World:
    """Allocate the state for batches of up to `batch` requests, and limit the engine's moves to
    fit.
    """
    cluster, clock = scenario.cluster, records(1, CLOCK)[0]
    churn_rng = records(1, GENERATOR)[0]
    churn_rng.state = rng.integers(2**64, dtype=np.uint64)
    clock.service_per_byte = 1 / demand.mean_sent if cluster.fleet else 0
    clock.next_churn, clock.histogram = math.inf, histogram
    if churn := cluster.churn:
        clock.failure_rate, clock.return_rate = 1 / churn.uptime, 1 / churn.downtime
        clock.next_churn = rng.exponential(min(churn.uptime, churn.downtime) / cluster.servers)
    rate, streams = demand.request_rate(scenario), engine.streams
    moves = min(int(16 * rate * cluster.copy_time), 2 * int(engine.state.counters.slots))
    engine.limit_moves(moves + streams + 1024)
    # An upload whose target has failed no longer counts as a move, but still needs its entry.
    due = records(moves + 2 * streams + 1025, HEAP_ENTRY)
    due["number"] = np.arange(len(due))
    entries = streams + batch + LOOK_AHEAD + 1
    marks = np.append([] if marks is None else marks, math.inf)
    return World(
        clock=clock,
        churn_rng=churn_rng,
        measured=records(1, MEASURED)[0],
        groups=records(len(scenario.groups), GROUP),
        group_of=each_server(scenario.groups, range(len(scenario.groups))).astype(np.uint8),
        sizes=demand.sizes,
        services=records(entries, SERVICE),
        unsorted=records(entries, SERVICE),
        places=np.zeros(entries, np.uint32),
        keys=np.zeros(entries, np.int64),
        spare_keys=np.zeros(entries, np.int64),
        digit_counts=np.zeros(1 << DIGIT_BITS, np.uint32),
        copies=records(len(due), COPY),
        copy_heap=due,
        available_sum=np.zeros(engine.contents, np.int64),
        available_counts=np.zeros((engine.contents, histogram), np.int64),
        marks=marks,
        readings=np.zeros(len(marks)),
    )


def each_server(groups: Sequence[Group], values: Sequence[int]) -> NDArray[np.int64]:
    """Turn a value for each group into a value for each server."""
    return np.repeat(np.array(values, np.int64), [group.servers for group in groups])
