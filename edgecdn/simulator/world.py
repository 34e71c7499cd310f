"""What a simulation knows beyond the engine: what is due when, and what it has measured."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cdn_core.compiled.bundle import Bundle
from cdn_core.engine import Engine
from cdn_core.engine.state import Record, Records, records
from cdn_core.scenario.schema import Cluster
from cdn_core.workload.stream import BATCH

CLOCK = np.dtype(
    [
        ("entries", np.int64),
        ("ended", np.int64),
        ("first_new", np.int64),
        ("next_chore", np.float64),
        ("copy_time", np.float64),
        ("copies_begun", np.int64),
        ("copies_ended", np.int64),
        ("origin_copies", np.int64),
        ("peer_copies", np.int64),
        ("random", np.uint64),
        ("failure_rate", np.float64),
        ("return_rate", np.float64),
        ("next_churn", np.float64),
        ("interrupted", np.int64),
        ("samples", np.int64),
        ("until_sample", np.int64),
    ]
)

ENTRY = np.dtype([("end", np.float64), ("server", np.int64)])

COPY = np.dtype(
    [("due", np.float64), *((name, np.int64) for name in ("server", "content", "source"))]
)

DIGIT_BITS = 11


@dataclass(frozen=True)
class World(Bundle):
    clock: Record
    agenda: Records
    """The services under way and the requests of this batch, by their ends."""
    drafts: Records
    """The same before sorting: first the old ones, then the new ones by their arrival."""
    places: NDArray[np.uint32]
    """Where each draft went in the agenda."""
    keys: NDArray[np.int64]
    spare_keys: NDArray[np.int64]
    digit_counts: NDArray[np.uint32]
    copies: Records
    """A ring of the copies under way. All take the same time, so they end in order."""
    shelved: NDArray[np.int64]
    """What each absent server will return with."""
    available_sum: NDArray[np.int64]
    available_counts: NDArray[np.int64]
    """How often each content was seen with each Z. The last column takes all larger ones."""


def create_world(
    cluster: Cluster, engine: Engine, rate: float, histogram: int, rng: np.random.Generator
) -> World:
    servers, clock = cluster.servers, records(1, CLOCK)[0]
    clock.copy_time = cluster.copy_time
    clock.random = rng.integers(2**64, dtype=np.uint64)
    clock.next_churn = math.inf
    if churn := cluster.churn:
        clock.failure_rate, clock.return_rate = 1 / churn.uptime, 1 / churn.downtime
        clock.next_churn = rng.exponential(min(churn.uptime, churn.downtime) / servers)
    under_way = min(servers * engine.slots, int(16 * rate * cluster.copy_time) + 1024)
    engine.limit_moves(under_way)
    entries = servers + BATCH + 1
    return World(
        clock=clock,
        agenda=records(entries, ENTRY),
        drafts=records(entries, ENTRY),
        places=np.zeros(entries, np.uint32),
        keys=np.zeros(entries, np.int64),
        spare_keys=np.zeros(entries, np.int64),
        digit_counts=np.zeros(1 << DIGIT_BITS, np.uint32),
        copies=records(1 << under_way.bit_length(), COPY),
        shelved=np.zeros((servers if churn else 0, engine.slots), np.int64),
        available_sum=np.zeros(engine.contents, np.int64),
        available_counts=np.zeros((engine.contents, histogram), np.int64),
    )
