"""Counts the origin's bytes and requests in equal intervals of a log's clock, as a bill does.

What the origin sends for a request is spread evenly over the time that the request's response took.
The origin's traffic without edges is counted in the same way, so the two can be compared.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cdn_core.compiled.bundle import Bundle
from cdn_core.compiled.jit import compiled, inlined, outlined
from cdn_core.engine.state import Record, layout, records
from cdn_core.workload.demand import Demand, Floats

_CLOCK = layout(
    into=np.float64,
    width=np.float64,
    batch_start=np.int64,  # The number of the first request of the batch that is being played.
    latest=np.int64,  # The number of the latest request, which also pays for copies and failures.
)


class Intervals(NamedTuple):
    """Equal intervals of a log's clock. They form a ring, so the first follows the last."""

    into: float
    """The seconds from the start of the first interval to the log's first request, which may be
    before it.
    """
    width: float
    number: int


class OriginMeter(Bundle):
    clock: Record
    times: Floats
    durations: NDArray[np.float32]
    """The seconds of each response. If this is empty, every response counts at its start."""
    contents: NDArray[np.uint32]
    request_bytes: Floats
    """For each content, the most that the origin is asked for in one request."""
    bytes: Floats
    requests: Floats


def create_meter(demand: Demand, intervals: Intervals, slice_size: int) -> OriginMeter:
    """Return a meter for a replay of the demand's log, in which the origin is read in slices."""
    trace, clock = demand.trace, records(1, _CLOCK)[0]
    assert trace is not None
    clock.into, clock.width = intervals.into, intervals.width
    is_cut = (demand.sizes > (slice_size or math.inf)) & ~demand.passed
    return OriginMeter(
        clock=clock,
        times=np.ascontiguousarray(trace.times, np.float64),
        durations=np.ascontiguousarray(
            [] if trace.durations is None else trace.durations, np.float32
        ),
        contents=np.ascontiguousarray(trace.contents, np.uint32),
        request_bytes=np.where(is_cut, slice_size, math.inf),
        bytes=np.zeros(intervals.number),
        requests=np.zeros(intervals.number),
    )


def idle_meter() -> OriginMeter:
    """Return a meter that counts nothing."""
    return OriginMeter(
        clock=records(1, _CLOCK)[0],
        times=np.zeros(0),
        durations=np.zeros(0, np.float32),
        contents=np.zeros(0, np.uint32),
        request_bytes=np.zeros(0),
        bytes=np.zeros(0),
        requests=np.zeros(0),
    )


def without_edges(demand: Demand, intervals: Intervals) -> OriginMeter:
    """Return a meter that has counted every request of the demand's log."""
    meter = create_meter(demand, intervals, 0)
    count_all(meter, demand.logged_bytes())
    return meter


@inlined
def charge(world: Any, request: int, amount: float) -> None:
    """Count `amount` bytes that the origin sends for the request with this number."""
    world.measured.origin_bytes += amount
    if len(world.meter.bytes) > 0:
        _count(world.meter, request, amount)


@compiled
def count_all(meter: Any, amounts: Any) -> None:
    for request in range(len(amounts)):
        _count(meter, request, amounts[request])


@outlined
def _count(meter: Any, request: int, amount: float) -> None:
    clock, number = meter.clock, len(meter.bytes)
    start = (meter.times[request] + clock.into) / clock.width
    stop = start + (meter.durations[request] / clock.width if len(meter.durations) > 0 else 0.0)
    begun = int(np.floor(start))
    first = min(begun, number - 1) % number
    meter.requests[first] += max(np.ceil(amount / meter.request_bytes[meter.contents[request]]), 1)
    if stop <= begun + 1:
        meter.bytes[first] += amount
        return
    for i in range(begun, int(np.floor(stop)) + 1):
        meter.bytes[i % number] += amount * (min(stop, i + 1) - max(start, i)) / (stop - start)
