"""What a replica of a slice is worth to the responses that its server leads.

A lead that lacks a slice reads it from a peer, which takes a second stream. Replicas of one slice
are therefore not interchangeable: the one that its server keeps sending as a lead spares a stream
each time, while one that only stands by does not. Without this worth, evictions would leave holes
in every lead's copy of a content, and a busy fleet would spend its streams on filling them.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined
from cdn_core.engine.memory import Memory, per_replica, shared
from cdn_core.engine.slots import content_of
from cdn_core.engine.state import State
from cdn_core.policies.recommended.replica_value import ReplicaValues


class RelayCost(Memory):
    values = shared(ReplicaValues)
    led_at = per_replica(np.float64)
    """The forecast's clock when the replica was stored, or last sent by its server as a lead."""


def on_stored(st: State, own: RelayCost, r: int) -> None:
    if st.contents[content_of(st, r)].is_led:
        note_led(own, r)


@inlined
def note_led(own: RelayCost, r: int) -> None:
    own.led_at[r] = own.values.demand.traffic.clock


@inlined
def stream_cost(values: ReplicaValues) -> Any:
    """Return the requests that are lost for each further stream that a slice takes."""
    return values.congestion.fleet.full


@inlined
def relays_spared(st: State, own: RelayCost, r: int) -> Any:
    """Return the requests a round that `r` saves by sparing streams. Appraise its content first.

    The replica is credited with an equal part of its content's requests, but with no more than one
    in the time for which it has now gone unused.
    """
    c = content_of(st, r)
    if not st.contents[c].is_led:
        return 0.0
    unused = max(own.values.demand.traffic.clock - own.led_at[r], 1.0)
    rate = min(own.values.contents[c].rate / st.contents[c].replicas, st.counters.streams / unused)
    return rate * stream_cost(own.values)
