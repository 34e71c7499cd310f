"""What a simulation knows beyond the engine: what is due when, and what it has measured."""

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
    entries=np.int64,
    ended=np.int64,
    first_new=np.int64,
    next_timer=np.float64,
    copies=np.int64,
    service_per_byte=np.float64,  # In a fleet, and otherwise 0.
    failure_rate=np.float64,
    return_rate=np.float64,
    next_churn=np.float64,
    samples=np.int64,
    until_sample=np.int64,
    histogram=np.int64,
    marks_passed=np.int64,
)

MEASURED = layout(
    origin_copies=np.int64,
    peer_copies=np.int64,
    interrupted=np.int64,
    lost_bytes=np.float64,  # Those asked for that no store sent.
    origin_bytes=np.float64,
    peer_bytes=np.float64,
)

GROUP = layout(bytes=np.float64, stream_time=np.float64)
"""What its servers sent from their stores, and the length of all services that they began."""

SERVICE = layout(end=np.float64, server=np.int32, content=np.int32)
"""The content is inverted, as ~c, if it is passing through."""

COPY = layout(server=np.int64, content=np.int64, source=np.int64)

DIGIT_BITS = 11
LOOK_AHEAD = 4
"""The events by which the fetching of memory runs ahead."""


class World(Bundle):
    clock: Record
    churn_rng: Record
    measured: Record
    groups: Records
    group_of: NDArray[np.uint8]
    sizes: Floats
    """Each content's bytes, even where the engine counts slots."""
    services: Records
    """The services under way and the requests of this batch, by their ends."""
    unsorted: Records
    """The same before sorting: first the old ones, then the new ones by their arrival."""
    places: NDArray[np.uint32]
    """Where each service went in the agenda."""
    keys: NDArray[np.int64]
    spare_keys: NDArray[np.int64]
    digit_counts: NDArray[np.uint32]
    copies: Records
    copy_heap: Records
    """A heap of the copies under way. The entries after it name the free places in `copies`."""
    available_sum: NDArray[np.int64]
    available_counts: NDArray[np.int64]
    """How often each content was seen with each Z. The last column takes all larger ones."""
    marks: Floats
    """The times at which the origin's measured is read. The last is infinity."""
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
    # An upload whose target has failed is no move any more, but still holds a stream.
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
    return np.repeat(np.array(values, np.int64), [group.servers for group in groups])
