"""What a simulation knows beyond the engine: when each service ends, and what it has measured."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cdn_core.engine.state import NOBODY, Record, Records, records
from cdn_core.scenario import Scenario

CLOCK = np.dtype(
    [
        ("bucket", np.int64),
        ("buckets_per_unit", np.float64),
        ("origin_copies", np.int64),
        ("peer_copies", np.int64),
        ("samples", np.int64),
        ("until_sample", np.int64),
    ]
)

TIMER = np.dtype([("due", np.float64), ("next", np.int64)], align=True)

_WHEEL_SPAN = 4
"""In mean services. Longer services go round the wheel more than once."""


class World(NamedTuple):
    clock: Record
    wheel: NDArray[np.int32]
    """For each short interval of time, the first of the servers that finish in it."""
    timers: Records
    available_sum: NDArray[np.int64]
    available_counts: NDArray[np.int64]
    """How often each content was seen with each Z. The last column takes all larger ones."""


def create_world(scenario: Scenario, contents: int, histogram: int) -> World:
    servers = scenario.cluster.servers
    rate = min(scenario.traffic.load, 1) * servers
    clock = records(1, CLOCK)[0]
    clock.buckets_per_unit = rate
    return World(
        clock=clock,
        wheel=np.full(1 << int(_WHEEL_SPAN * rate + 16).bit_length(), NOBODY, np.int32),
        timers=records(servers, TIMER),
        available_sum=np.zeros(contents, np.int64),
        available_counts=np.zeros((contents, histogram), np.int64),
    )
