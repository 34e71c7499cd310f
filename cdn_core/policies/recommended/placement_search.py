"""Searching for the server on which a new replica gains the most over what its victims would save.

A search compares a server with free room and a few open servers. A full small server is judged by
its cheapest replica, and any other by a running price of its recent victims. The victims are then
planned on the best server alone, which gives the move's profit. The plan stays in memory, so that
the `victim` hook evicts exactly the replicas that were priced. A slice that suits the request's
lead is planned there, or else in free room, as the engine will place it.

Where some servers are faster than others, a replica gains more on a fast one. But speed justifies
an eviction only for a copy from a peer. A miss can be kept on a slow server that has room.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.column import first
from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.accessors import size_of
from cdn_core.engine.leads import belongs_on_lead
from cdn_core.engine.memory import Memory, per_server, shared, single, table
from cdn_core.engine.moves import begin_move, may_take, must_evict, suits_lead
from cdn_core.engine.prefetching import prefetch_content
from cdn_core.engine.random_numbers import draw
from cdn_core.engine.replicas import room_on
from cdn_core.engine.scope import any_open_server, open_count
from cdn_core.engine.slots import content_of, sample, server_of
from cdn_core.engine.state import NOBODY, State
from cdn_core.policies.matching.scarcity import scarcity
from cdn_core.policies.random_target import (
    SEARCH_WIDTH,
    RandomTarget,
    server_with_room,
)
from cdn_core.policies.recommended.relay_cost import RelayCost, relays_spared
from cdn_core.policies.recommended.replica_value import ReplicaValues, speed_worth_on
from cdn_core.policies.recommended.risk_matching import risk_of
from cdn_core.policies.recommended.scan_guard import (
    ScanGuard,
    is_protected,
    lacks_credit,
    take_credit,
)
from cdn_core.policies.recommended.server_speed import faster_target
from cdn_core.policies.recommended.zone_value import saving_on, worth_on
from cdn_core.policies.structures.weighted_sampling import draw_server

VICTIM_SAMPLE = 16
"""A victim on a large server is the cheapest of this many. More evict better, and take longer."""
PLANNED_VICTIMS = 16
"""The most victims that are priced before a copy begins. Further ones are assumed to cost the
same. More price a large content better, and take longer."""
PRICE_SMOOTHING = 0.3
"""The weight of a victim's cost in its server's price. More follows sooner, and is noisier."""
PRICE_DECAY = 0.995
"""A server's price is multiplied by this at each look, so that no server is shunned for ever. Less
tries a dear server again sooner, and wastes more searches on it."""


class PlacementSearch(Memory):
    values = shared(ReplicaValues)
    relays = shared(RelayCost)
    guard = shared(ScanGuard)
    targets = shared(RandomTarget)
    prices = per_server(np.float64)
    """What a victim on each server has lately cost, in requests a round. Free room is charged the
    same price, because worthless contents would otherwise fill the gaps that evictions leave."""
    victims = table(np.int64, PLANNED_VICTIMS)
    best = single(
        life=np.float64,  # The rounds that the search looks ahead.
        planned_at=np.float64,  # The forecast's clock when the victims were planned.
        server=np.int64,
        gain=np.float64,  # The requests saved, less the cost of the stream for a pull-through.
        forgone=np.float64,  # The requests that the victims would have saved.
        victims=np.int64,  # How many victims are planned.
        evicted=np.int64,  # How many of those have been evicted.
        spares_protected=np.bool_,  # Whether what the scan guard protects is chosen last.
    )


@outlined
def find_placement(st: State, own: PlacementSearch, c: int, rate: float, life: float) -> Any:
    """Plan a new replica of `c` in `own.best`, and return its profit in requests.

    The content is credited with `rate` requests a round for `life` rounds. If no server may take
    it, `own.best.server` is NOBODY and the profit is minus infinity.
    """
    best, left = own.best, SEARCH_WIDTH
    best.life, best.server, best.gain, best.forgone, best.victims = life, NOBODY, -np.inf, 0.0, 0
    best.spares_protected = lacks_credit(own.guard, c)
    s = server_with_room(st, c)
    # The slices of a response look equally cold, and would evict each other in spite of free room.
    needs_no_victims = s != NOBODY and st.contents[c].is_led
    is_for_lead = suits_lead(st, c)
    if is_for_lead and (s == NOBODY or not must_evict(st, st.request.lead, c)):
        s = st.request.lead
    if s != NOBODY:
        _consider_server(st, own, c, s, rate)
        left *= st.counters.large_servers > 0 and not is_for_lead
    if own.values.speeds.fleet.is_mixed and not is_for_lead:
        s = faster_target(st, own.values.speeds, c)
        if s != NOBODY and _speed_counts(st, c, s):
            _consider_server(st, own, c, s, rate)
    for i in range(min(4 * open_count(st), 4 * left)):
        # Draws by storage find the few servers that have most of it.
        by_storage = st.counters.large_servers > 0 and i % 2 == 1
        owners = own.targets.by_storage
        s = draw_server(st, owners, draw(st.rng)) if by_storage else any_open_server(st)
        if may_take(st, s, c) and not (needs_no_victims and must_evict(st, s, c)):
            _consider_server(st, own, c, s, rate)
            left -= 1
            if left == 0:
                break
    if best.server != NOBODY:
        if _is_placed_for_good(st, c):
            best.gain -= _cost_of_stream(st, own, c, best.server)
        best.forgone = _plan_victims(st, own, c)
    return best.gain - best.forgone


@outlined
def plan_placement_on(
    st: State, own: PlacementSearch, c: int, s: int, rate: float, life: float
) -> Any:
    """Plan a new replica of `c` on `s`, and return its profit if it gains `rate` a round."""
    best = own.best
    best.life, best.server, best.gain, best.victims = life, s, rate * life, 0
    best.spares_protected = lacks_credit(own.guard, c)
    best.forgone = _plan_victims(st, own, c)
    return best.gain - best.forgone


@inlined
def pay_for_victims(st: State, own: PlacementSearch, c: int) -> bool:
    """Return whether the scan guard allows the planned victims, and take its credit for them."""
    return take_credit(st, own.guard, c, own.best.server, first(own.victims, own.best.victims))


@inlined
def commit(st: State, own: PlacementSearch, c: int, source: int) -> None:
    """Begin the move that the last search planned."""
    begin_move(st, own.best.server, c, source)
    own.values.contents[c].stale_at = 0


@inlined
def next_victim(st: State, own: PlacementSearch, s: int) -> Any:
    """Return the next planned victim on `s`, or the cheapest replica there once the plan is used
    up.
    """
    best = own.best
    # A move that the operator orders has no plan, and may find one that was never carried out.
    is_planned = best.server == s and best.planned_at == own.values.demand.traffic.clock
    if is_planned and best.evicted < best.victims:
        r = own.victims[best.evicted]
        best.evicted += 1
        if content_of(st, r) >= 0 and server_of(st, r) == s:
            return r
    best.victims = 0
    best.spares_protected &= is_planned
    return _cheapest(st, own, s)[0]


@inlined
def _consider_server(st: State, own: PlacementSearch, c: int, s: int, rate: float) -> None:
    """Make `s` the best server, if a replica there would be more profitable than on the best so
    far.
    """
    best = own.best
    if st.servers[s].is_small and must_evict(st, s, c):
        forgone = _cheapest(st, own, s)[1]
    else:
        own.prices[s] *= PRICE_DECAY
        forgone = own.prices[s] * best.life
    gain = rate * saving_on(st, own.values, c, s) * best.life
    if not _is_placed_for_good(st, c):
        gain -= _cost_of_stream(st, own, c, s)
    if own.values.speeds.fleet.is_mixed and _speed_counts(st, c, s):
        gain += rate * speed_worth_on(st, own.values, c, s) * best.life
    if gain - forgone > best.gain - best.forgone:
        best.server, best.gain, best.forgone = s, gain, forgone


@inlined
def _is_placed_for_good(st: State, c: int) -> bool:
    """Say whether the free streams of the moment have no say in which server gets `c`.

    Where servers are large, a content's first replica is often its only one, and stays for long.
    If it went wherever a stream happened to be spare, cold contents would fill the servers that
    warm ones need. The stream still counts in whether the copy is made.
    """
    return bool(st.counters.large_servers > 0 and st.contents[c].replicas == 0)


@inlined
def _cost_of_stream(st: State, own: PlacementSearch, c: int, s: int) -> Any:
    """Return the requests that a pull-through on `s` should lose by taking a stream there.

    A lead is not charged for the slices that it should keep. Nor is an unmeasured server for any
    slice: its risk counts as the highest, which would leave holes in a new fleet's first response.
    """
    if not st.request.is_pull_through or (s == st.request.lead and belongs_on_lead(st, c)):
        return 0.0
    is_measured = st.counters.large_servers == 0 or own.values.congestion.servers[s].visits > 0
    return risk_of(st, own.values, s) if is_measured or not st.contents[c].is_led else 0.0


@inlined
def _speed_counts(st: State, c: int, s: int) -> bool:
    is_from_a_peer = st.contents[c].replicas > 0 and not st.request.is_pull_through
    return bool(is_from_a_peer or not must_evict(st, s, c))


@inlined
def _plan_victims(st: State, own: PlacementSearch, c: int) -> Any:
    """Choose the victims on the best server, and return their mean cost, weighted by size.

    If a victim costs more than the gain and still frees too little, planning stops, and the result
    is at least the gain.
    """
    best, size, s = own.best, size_of(st, c), own.best.server
    best.planned_at = own.values.demand.traffic.clock
    best.evicted, freed = 0, min(room_on(st, s), size)
    total = freed * own.prices[s] * best.life
    while freed < size and best.victims < PLANNED_VICTIMS:
        r, cost = _cheapest(st, own, s)
        if r == NOBODY:
            break
        own.victims[best.victims] = r
        best.victims += 1
        room = min(size_of(st, content_of(st, r)), size - freed)
        freed, total = freed + room, total + room * cost
        if st.config.is_sized or st.counters.large_servers > 0:
            own.prices[s] += PRICE_SMOOTHING * (cost / best.life - own.prices[s])
        if cost > best.gain and freed < size:
            return max(total / freed, best.gain)
    return total / max(freed, 1)


@outlined
def _cheapest(st: State, own: PlacementSearch, s: int) -> tuple[Any, Any]:
    """Return the cheapest of a sample of the replicas on `s` that are not yet planned, and its
    cost. If the plan spares protected replicas, any other is preferred to them.
    """
    replicas = sample(st, s, VICTIM_SAMPLE)
    if not st.servers[s].is_small:
        for r in replicas:
            prefetch_content(st, content_of(st, r))
    cheapest: Any = NOBODY
    least, is_cheapest_spared = np.inf, True
    for r in replicas:
        c = content_of(st, r)
        is_spared = own.best.spares_protected and is_protected(st, own.guard, c)
        cost = _cost_of_evicting(st, own, c, s)
        cost += relays_spared(st, own.relays, r) * own.best.life
        is_better = cost < least if is_spared == is_cheapest_spared else is_cheapest_spared
        if is_better and not _is_planned(own, r):
            cheapest, least, is_cheapest_spared = np.int64(r), cost, is_spared
    return cheapest, least


@inlined
def _is_planned(own: PlacementSearch, r: int) -> bool:
    found = False
    for i in range(own.best.victims):
        found |= own.victims[i] == r
    return found


@inlined
def _cost_of_evicting(st: State, own: PlacementSearch, c: int, s: int) -> Any:
    worth, life, appraisal = worth_on(st, own.values, c, s), own.best.life, own.values.contents[c]
    worth += appraisal.rate * speed_worth_on(st, own.values, c, s)
    if st.contents[c].replicas == 1:
        # If its demand outlasts the newcomer's, it costs one more loss to bring it back.
        return worth * life + min(worth * max(appraisal.lifetime - life, 0.0), 1.0)
    if st.counters.large_servers > 0:
        return worth * life
    return worth * life + appraisal.expected_losses * scarcity(st.available[c])
