"""What a replica is worth where there are zones, counted in requests that the origin is spared.

With x for `cross_zone_cost`, a request costs x if its own zone has no available holder, and 1 − x
more if no other zone has one either. So a replica has two worths. To its own zone, it is worth x
for each of that zone's requests that no other holder there could serve. To the whole fleet, it is
worth 1 − x times what `replica_value` finds. The first replica in a zone therefore pays for a hot
content, and only the first in the whole fleet pays for a cold one.

An exclusive zone's replicas have only the first worth, but may spare their zone the origin too.
Without zones, a replica has only the second, and x is 0.
"""

from typing import Any

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.scope import is_isolated, zone_of
from cdn_core.engine.slots import claimant_count, claimant_of
from cdn_core.engine.state import BLIND, NOBODY, WITHIN, State
from cdn_core.policies.recommended.congestion import log_local_cost
from cdn_core.policies.recommended.replica_value import (
    ReplicaValues,
    fleet_saving_on,
    fleet_worth_on,
    load_of,
    unavailability,
)
from cdn_core.policies.recommended.zone_demand import roaming_share, self_served_share, share_in


@inlined
def crossing_cost(st: State) -> Any:
    """Return what the policy takes a request between two zones to cost."""
    return st.config.cross_zone_cost * (st.config.is_zoned and st.config.zoning != BLIND)


@inlined
def saving_on(st: State, values: ReplicaValues, c: int, s: int) -> Any:
    """Return what a new replica of `c` on `s` would save, for each request for `c`.

    This uses the last appraisal, so call `appraisal_of` first.
    """
    saving = fleet_saving_on(st, values, c, s)
    if not st.config.is_zoned:
        return saving
    z = zone_of(st, s)
    return _fleet_weight(st, values, c, z) * saving + _saving_in_zone(st, values, c, z, s)


@inlined
def worth_on(st: State, values: ReplicaValues, c: int, s: int) -> Any:
    """Return what it would cost in a round if `s` gave up its replica of `c`."""
    worth = fleet_worth_on(st, values, c, s)
    if not st.config.is_zoned:
        return worth
    z, rate = zone_of(st, s), values.contents[c].rate
    return _fleet_weight(st, values, c, z) * worth + rate * _saving_in_zone(st, values, c, z, s)


@inlined
def most_saving(st: State, values: ReplicaValues, c: int) -> Any:
    """Return what `saving_on` would give for a server in scope that is never full."""
    unavailable, z = values.contents[c].unavailable, st.scope.zone
    if st.scope.kind != WITHIN:
        return unavailable
    return _fleet_weight(st, values, c, z) * unavailable + _saving_in_zone(st, values, c, z, NOBODY)


@outlined
def _fleet_weight(st: State, values: ReplicaValues, c: int, z: int) -> Any:
    """Return the part of its worth to the whole fleet that a replica of `c` in `z` really has.

    That leaves out the viewers of isolated zones, and of exclusive ones that hold `c` themselves.
    """
    if st.zones[z].is_exclusive:
        return 0.0
    share = roaming_share(values.tastes)
    if st.config.has_exclusive_servers:
        share -= self_served_share(st, values.tastes, c)
    return (1 - crossing_cost(st)) * max(share, 0.0)


@outlined
def _saving_in_zone(st: State, values: ReplicaValues, c: int, z: int, s: int) -> Any:
    """Return what a replica on `s` saves the viewers of `z`, for each request for `c`.

    It is compared with the zone's other holders, present and future. NOBODY is never full.
    """
    cost = crossing_cost(st)
    if is_isolated(st, z):
        cost = 1.0
    elif st.zones[z].is_exclusive:
        cost += (1 - cost) * values.contents[c].unavailable
    streams, log_full = 0, 0.0
    for i in range(claimant_count(st, c)):
        other = claimant_of(st, c, i)
        if other != s and zone_of(st, other) == z:
            streams += st.servers[other].streams
            log_full += log_local_cost(st, values.congestion, other)
    share = share_in(values.tastes, c, z)
    load = share * load_of(st, values, c)
    saved = unavailability(load, streams, log_full)
    if s != NOBODY:
        log_full += log_local_cost(st, values.congestion, s)
        saved -= unavailability(load, streams + st.servers[s].streams, log_full)
    return cost * share * max(saved, 0.0)
