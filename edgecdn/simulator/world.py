"""The simulator's own state: the events that are due, and what it has measured."""

import math

import numpy as np
from numpy.typing import NDArray

from cdn_core.compiled.bundle import Bundle
from cdn_core.engine import Engine
from cdn_core.engine.heap import ENTRY as HEAP_ENTRY
from cdn_core.engine.state import GENERATOR, Record, Records, layout, records
from cdn_core.scenario.schema import Scenario
from cdn_core.scenario.zones import NO_ZONE, traffic_shares
from cdn_core.workload.demand import Demand, Floats
from cdn_core.workload.slicing import SliceDemand, whole_demand
from edgecdn.simulator.origin_meter import OriginMeter

CLOCK = layout(
    # The event queue.
    entries=np.int64,  # How many entries of `World.services` are in use.
    ended=np.int64,  # How many of those have ended.
    first_new=np.int64,  # Where this batch's requests begin in `World.unsorted`.
    # The timers.
    next_timer=np.float64,
    copies=np.int64,  # How many copies are under way.
    responses=np.int64,  # How many entries of `World.response_heap` are in use.
    has_responses=np.bool_,  # Whether slices or zones have `responses` play the requests.
    service_per_byte=np.float64,  # The time that a byte takes in a fleet, and otherwise 0.
    failure_rate=np.float64,
    return_rate=np.float64,
    next_churn=np.float64,
    # The samples of Z.
    samples=np.int64,
    until_sample=np.int64,  # The requests until the next sample.
    histogram=np.int64,  # The width of `World.available_counts`.
)
"""When each kind of event is next due."""

MEASURED = layout(
    origin_copies=np.float64,
    peer_copies=np.float64,
    interrupted=np.float64,
    lost_bytes=np.float64,  # The bytes that viewers asked for and no replica sent.
    origin_bytes=np.float64,
    peer_bytes=np.float64,
)
"""A copy of a slice counts as its part of a content, and an interrupted slice as its part of a
response.
"""

GROUP = layout(bytes=np.float64, stream_time=np.float64)
"""The bytes that a group's servers sent from their stores, and the total length of the services and
uploads that they began.
"""

ZONE = layout(bytes=np.float64, local_bytes=np.float64, origin_bytes=np.float64)
"""What a zone's viewers asked for, the part of it from the zone's own replicas, and what the origin
sent for the zone.
"""

SERVICE = layout(end=np.float64, server=np.int32, content=np.int32)
"""A stream in use. For a pull-through, the content is inverted, as ~c."""

COPY = layout(server=np.int64, content=np.int64, source=np.int64)

RESPONSE = layout(
    request=np.int64,  # Its number among all requests.
    content=np.int64,
    zone=np.int64,  # The viewer's.
    lead=np.int64,  # The server that sends it to the viewer, or NOBODY once it is over.
    carried=np.int64,  # The slice for which the lead's stream was taken.
    slice=np.int64,  # The slice that is under way.
    last=np.int64,  # Its last slice.
    sender=np.int64,  # The server that has the slice under way, or NOBODY for the data center.
    is_hit=np.bool_,  # Whether that slice costs the origin nothing.
    is_local=np.bool_,  # Whether it is a hit that stays within the viewer's zone.
    position=np.float64,  # The offset at which the next slice's bytes begin.
    stop=np.float64,  # The offset at which it ends.
    weight=np.float64,  # The part of a loss that each of its slices counts as.
)
"""A response in a scenario with slices or zones."""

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
    group_of: NDArray[np.uint16]
    zones: Records
    flows: Floats
    """The bytes that the servers of each zone have sent to each other zone."""
    sizes: Floats
    """The bytes of each of the engine's contents, even where the engine counts slots."""
    parts: Floats
    """Each slice's part of its content. This and the next five are empty unless the clock
    `has_responses`.
    """
    first_slices: NDArray[np.int64]
    """The number of each whole content's first slice, followed by the number of all slices."""
    slice_sizes: NDArray[np.int64]
    losses: Floats
    """The losses of each whole content."""
    responses: Records
    response_heap: Records
    """A heap of the responses under way, by the ends of their present slices. The entries past it
    name free places in `responses`.
    """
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
    meter: OriginMeter


def create_world(
    scenario: Scenario,
    stored: Demand,
    engine: Engine,
    group_of: NDArray[np.uint16],
    batch: int,
    histogram: int,
    meter: OriginMeter,
    rng: np.random.Generator,
) -> World:
    """Allocate the state for batches of up to `batch` requests, and limit the engine's moves to
    fit. `stored` is the demand for what the engine sees, which may be slices.
    """
    demand = whole_demand(stored)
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
    due = _empty_heap(moves + 2 * streams + 1025)
    parts, first_slices, slice_sizes = np.zeros(0), np.zeros(0, np.int64), np.zeros(0, np.int64)
    if isinstance(stored, SliceDemand):
        first_slices, slice_sizes = stored.cut.firsts, stored.cut.slice_sizes
        parts = np.maximum(stored.sizes, 1) / np.maximum(demand.sizes, 1)[stored.cut.content_of]
    elif only_zone(scenario, demand) is None:
        first_slices, parts = np.arange(demand.contents + 1), np.ones(demand.contents)
        slice_sizes = np.maximum(demand.sizes, 1).astype(np.int64)
    clock.has_responses, zones = len(parts) > 0, len(engine.zones)
    responses = streams + 1 if clock.has_responses else 0
    entries = streams + batch + LOOK_AHEAD + 1
    return World(
        clock=clock,
        churn_rng=churn_rng,
        measured=records(1, MEASURED)[0],
        groups=records(len(scenario.groups), GROUP),
        group_of=group_of,
        zones=records(zones, ZONE),
        flows=np.zeros((zones, zones)),
        sizes=stored.sizes,
        parts=parts,
        first_slices=first_slices,
        slice_sizes=slice_sizes,
        losses=np.zeros(len(slice_sizes)),
        responses=records(responses, RESPONSE),
        response_heap=_empty_heap(responses),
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
        meter=meter,
    )


def _empty_heap(length: int) -> Records:
    heap = records(length, HEAP_ENTRY)
    heap["number"] = np.arange(length)
    return heap


def only_zone(scenario: Scenario, demand: Demand) -> int | None:
    """Return the zone that has all the servers and all the viewers, unless it is exclusive."""
    cluster, logged = scenario.cluster, None if demand.trace is None else demand.trace.zones
    viewers = np.flatnonzero(traffic_shares(cluster.zones)) if logged is None else logged
    servers = (z for z, g in zip(cluster.class_zones, scenario.groups, strict=True) if g.servers)
    zone, *others = {int(viewers.min()), int(viewers.max()), *servers}
    return None if others or (zone != NO_ZONE and cluster.zones[zone - 1].exclusive) else zone
