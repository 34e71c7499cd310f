"""Matching: of a few available holders, the one that puts the fewest requests at risk serves.

Where all servers are small, a server's risk is the sum over its contents of their expected losses,
weighted by how close each is to running out of available holders. That sum would cost a large
server too much. So where some are large, `congestion` learns each server's risk from how often it
was a request's only choice, or one of few.

Where responses are not paced, a holder that is much faster for the viewer serves instead.
"""

import math
from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.holders import available_holders, available_of
from cdn_core.engine.memory import Memory, shared, single
from cdn_core.engine.scope import is_isolated
from cdn_core.engine.slots import content_of, row_of
from cdn_core.engine.state import NOBODY, WITHIN, State
from cdn_core.policies.matching.scarcity import CANDIDATES, scarcity
from cdn_core.policies.recommended.congestion import log_risk
from cdn_core.policies.recommended.replica_value import ReplicaValues, appraisal_of
from cdn_core.policies.recommended.server_speed import faster_replica


class RiskMatching(Memory):
    values = shared(ReplicaValues)
    refresh = single(next_content=np.int64)


def choose(st: State, own: RiskMatching, c: int) -> Any:
    values, holders = own.values, available_holders(st, c, CANDIDATES)
    if st.counters.large_servers == 0:
        appraisal_of(st, values, c)
        # Other contents are appraised in turn, or those that nobody asks for would stay at risk.
        own.refresh.next_content = (own.refresh.next_content + 1) % len(st.contents)
        if st.available[own.refresh.next_content] > 0:
            appraisal_of(st, values, own.refresh.next_content)
    else:
        needed = st.request.asked * scarcity(len(holders))
        if st.scope.kind == WITHIN:
            needed = _needed_in_zone(st, values, c, holders, needed)
        for holder in holders:
            values.congestion.servers[holder.server].needed += needed
    r = safest(st, values, holders)
    return faster_replica(st, c, r) if values.speeds.fleet.is_mixed and len(holders) > 1 else r


@outlined
def _needed_in_zone(st: State, values: ReplicaValues, c: int, holders: Any, locally: float) -> Any:
    """Record how much a zone needs these holders of its own, and return how much the fleet does.

    Without them, the request would cost only a crossing, as long as another zone has a holder.
    """
    for holder in holders:
        values.congestion.servers[holder.server].needed_locally += locally
    cost = 1.0 if is_isolated(st, st.scope.zone) else st.config.cross_zone_cost
    anywhere = st.request.asked * scarcity(min(available_of(st, c, CANDIDATES), CANDIDATES))
    return cost * locally + (1 - cost) * anywhere


@outlined
def safest(st: State, values: ReplicaValues, holders: Any) -> Any:
    """Return the replica of the holder with the lowest risk, or NOBODY if there are no holders."""
    if len(holders) == 1:
        return np.int64(holders[0].replica)
    best: Any = NOBODY
    least = np.inf
    for holder in holders:
        s = holder.server
        cost = (
            log_risk(st, values.congestion, s)
            if st.counters.large_servers
            else _summed(st, values, s)
        )
        if cost < least:
            best, least = np.int64(holder.replica), cost
    return best


@inlined
def risk_of(st: State, values: ReplicaValues, s: int) -> Any:
    """Return the losses to expect if a stream of `s` is taken for one service."""
    if st.counters.large_servers > 0:
        return math.exp(log_risk(st, values.congestion, s))
    return _summed(st, values, s)


@inlined
def _summed(st: State, values: ReplicaValues, s: int) -> Any:
    total = 0.0
    for r in row_of(st, s):
        c = content_of(st, r)
        if c >= 0:
            total += values.contents[c].expected_losses * scarcity(st.available[c])
    return total * scarcity(st.free[s])
