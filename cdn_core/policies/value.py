"""Admission and eviction by value: make a copy when it should save more than it costs.

A replica saves requests for as long as its content's forecast holds. It costs what its victims
would have saved, and the copy. Passing a miss through costs only the stream that it takes, a copy
from the data center costs one request, and one from a peer costs a stream and the budget's price.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.chance import draw
from cdn_core.engine.events import expect
from cdn_core.engine.facts import size_of
from cdn_core.engine.holders import available_holders, is_available, listed
from cdn_core.engine.memory import Memory, per_content, per_server, shared, single, table
from cdn_core.engine.moves import begin_move, may_move, may_take, must_evict
from cdn_core.engine.replicas import room_on
from cdn_core.engine.slots import content_of, sample, server_of
from cdn_core.engine.state import MAX_SAMPLE, NOBODY, THROUGH, State
from cdn_core.engine.watches import watch
from cdn_core.policies.budget import Budget, can_pay, pay
from cdn_core.policies.lottery import winner
from cdn_core.policies.outlook import Outlook, outlook_of, saving_on, worth_on
from cdn_core.policies.risk import risk_of, safest
from cdn_core.policies.scarcity import CANDIDATES, scarcity
from cdn_core.policies.spread import TRIES, Spread, any_open_server, server_with_room

LOOKS = 16
"""The replicas of a large server among which the victim is the least valuable."""
HYSTERESIS = 1.3
"""A replica gives way to a copy that costs something only if that is this much better."""
SHORTEST_LIFE, USUAL_LIFE = 8.0, 256.0
"""In rounds: the least that a forecast is trusted for, after a surprise and otherwise."""
BAR_SHARE, BAR_SMOOTHING, BAR_DECAY = 0.85, 0.1, 0.9999
"""Recent victims set a bar that spares most searches. It sinks a little at each that it spares."""
PRICE_SMOOTHING, PRICE_DECAY = 0.3, 0.98
"""Likewise for the price of room on each large server, which spares sampling them all."""
RESCUE_BELOW = 5
"""Available holders under which a content may get a copy just for the moment."""
RESCUE_SHARE, RESCUE_DECAY = 0.7, 0.995
"""The bar for those copies."""
ORIGIN_PRICE = 1.0


class Value(Memory):
    outlook = shared(Outlook)
    budget = shared(Budget)
    spread = shared(Spread)
    awaits_peer = per_content(np.bool_)
    prices = per_server(np.float64)
    costs = table(np.float64, MAX_SAMPLE)
    tally = single(bar=np.float64, rescue_bar=np.float64)
    search = single(
        life=np.float64,  # The rounds that it looks ahead.
        rate=np.float64,
        server=np.int64,
        victim=np.int64,
        forgone=np.float64,  # What the victims would have saved.
        profit=np.float64,
    )


def admit(st: State, own: Value, c: int) -> bool:
    """The search is made here, since the answer depends on it."""
    own.search.server = NOBODY
    if may_move(st) and st.tally.copy_source == THROUGH:
        st.tally.needs_stream = True
        extra = 1 - st.tally.asked / size_of(st, c)
        is_worthwhile = st.tally.asked > 0 and _pays(st, own, c, extra * ORIGIN_PRICE, False)
        st.tally.needs_stream = False
        if is_worthwhile:
            return True
    # A peer is cheaper, unless too much would be lost before one of them is available.
    if _losses_while_waiting(st, own, c) <= 2 * ORIGIN_PRICE:
        _await_peer(st, own, c)
    elif may_move(st) and _pays(st, own, c, ORIGIN_PRICE, True):
        _copy(st, own, c, NOBODY)
    return False


def target(st: State, own: Value, c: int) -> Any:
    if own.search.server == NOBODY or not may_take(st, own.search.server, c):
        _search(st, own, c, USUAL_LIFE, outlook_of(st, own.outlook, c).rate)
    s, own.search.server = own.search.server, NOBODY
    own.outlook.contents[c].stale_at = 0
    return s


def victim(st: State, own: Value, s: int) -> Any:
    r, own.search.victim = own.search.victim, NOBODY
    is_ready = r != NOBODY and server_of(st, r) == s and content_of(st, r) >= 0
    return r if is_ready else _cheapest(st, own, s, 0)[0]


def on_hit(st: State, own: Value, r: int) -> None:
    _copy_from_peer(st, own, content_of(st, r))
    s = server_of(st, r)
    if st.tally.large > 0 or st.free[s] > 0:
        return
    # Taking the last stream of `s` has left each of its contents with an available holder less.
    own.tally.rescue_bar *= RESCUE_DECAY
    server, bar = st.servers[s], own.budget.tally.price + own.tally.rescue_bar
    for other in range(server.first, server.first + server.top):
        c = content_of(st, other)
        if c >= 0 and 0 < listed(st, c) < RESCUE_BELOW and _relief(st, own, c) > bar:
            _rescue(st, own, c)


def on_available(st: State, own: Value, c: int) -> None:
    if own.awaits_peer[c]:
        own.awaits_peer[c] = False
        _copy_from_peer(st, own, c)


@inlined
def _copy_from_peer(st: State, own: Value, c: int) -> None:
    if can_pay(st, own.budget, c) and _may_pay(st, own, c, own.budget.tally.price, True):
        _try_peer(st, own, c)


@outlined
def _try_peer(st: State, own: Value, c: int) -> None:
    if not may_move(st):
        return
    r = safest(st, own.outlook, available_holders(st, c, CANDIDATES))
    if r == NOBODY:
        _await_peer(st, own, c)
        return
    source = server_of(st, r)
    cost = own.budget.tally.price + _upload_time(st, own, c) * risk_of(st, own.outlook, source)
    if _pays(st, own, c, cost, True):
        is_far_short = own.search.profit > own.search.forgone + max(2 * cost, ORIGIN_PRICE)
        _copy(st, own, c, source)
        if is_far_short:
            _await_peer(st, own, c)


@inlined
def _await_peer(st: State, own: Value, c: int) -> None:
    if st.contents[c].replicas > 0 and not is_available(st, c):
        own.awaits_peer[c] = True
        watch(st, c)


@outlined
def _rescue(st: State, own: Value, c: int) -> None:
    """A copy for a content that is about to run out. It has to pay within a round."""
    if not (may_move(st) and can_pay(st, own.budget, c)):
        return
    tally, relief = own.tally, _relief(st, own, c)
    source = server_of(st, safest(st, own.outlook, available_holders(st, c, CANDIDATES)))
    upload_risk = _upload_time(st, own, c) * risk_of(st, own.outlook, source)
    cost = own.budget.tally.price + upload_risk
    if relief <= cost + tally.rescue_bar:
        tally.rescue_bar += BAR_SMOOTHING / 5 * (upload_risk - tally.rescue_bar)
        return
    _search(st, own, c, 1.0, outlook_of(st, own.outlook, c).rate / HYSTERESIS)
    if own.search.server != NOBODY:
        forgone = min(own.search.forgone, 2 * relief)
        tally.rescue_bar += BAR_SMOOTHING * (RESCUE_SHARE * forgone - tally.rescue_bar)
        if relief + own.search.profit > cost:
            _copy(st, own, c, source)


@inlined
def _copy(st: State, own: Value, c: int, source: int) -> None:
    s, own.search.server = own.search.server, NOBODY
    begin_move(st, s, c, source)
    own.outlook.contents[c].stale_at = 0
    if source != NOBODY:
        pay(st, own.budget, c)


@inlined
def _prospects(st: State, own: Value, c: int, is_wary: bool) -> tuple[Any, Any]:
    """Its requests a round, and the rounds. A wary estimate is of one request less."""
    outlook, demand = outlook_of(st, own.outlook, c), own.outlook.demand.tally
    rate: Any = np.float64(outlook.rate)
    life = np.float64(outlook.lifetime)
    is_steady = life * st.tally.streams >= 0.99 * demand.lifetime
    if is_wary:
        rate = max(rate - demand.one_request * st.tally.streams, 0.0) / HYSTERESIS
    return rate, max(life, USUAL_LIFE if is_steady else SHORTEST_LIFE)


@inlined
def _may_pay(st: State, own: Value, c: int, cost: float, is_wary: bool) -> bool:
    rate, life = _prospects(st, own, c, is_wary)
    if (rate * own.outlook.contents[c].unavailable - own.tally.bar) * life > cost:
        return True
    own.tally.bar *= BAR_DECAY
    return False


@outlined
def _pays(st: State, own: Value, c: int, cost: float, is_wary: bool) -> bool:
    """Whether one more replica is worth `cost` in the long run. If so, the search says where."""
    if not _may_pay(st, own, c, cost, is_wary):
        return False
    search, (rate, life) = own.search, _prospects(st, own, c, is_wary)
    _search(st, own, c, life, rate)
    if search.server == NOBODY:
        return False
    lowest = min(BAR_SHARE * search.forgone / life, 2 * rate * own.outlook.contents[c].unavailable)
    own.tally.bar += BAR_SMOOTHING * (lowest - own.tally.bar)
    return bool(search.profit > cost)


@outlined
def _search(st: State, own: Value, c: int, life: float, rate: float) -> None:
    """Of a few servers, the one where a replica of `c` makes the most profit."""
    search, left = own.search, TRIES
    search.life, search.rate, search.server, search.profit = life, rate, NOBODY, -np.inf
    s = server_with_room(st, c)
    if s != NOBODY:
        _weigh(st, own, c, s)
        left = TRIES * (st.tally.large > 0)
    for i in range(min(4 * st.tally.open, 4 * TRIES) if left else 0):
        by_storage = st.tally.large > 0 and i % 2 == 1
        s = winner(own.spread.by_storage, draw(st.tally)) if by_storage else any_open_server(st)
        if may_take(st, s, c):
            _weigh(st, own, c, s)
            left -= 1
            if left == 0:
                break
    s = search.server
    if s != NOBODY and not st.servers[s].is_small and must_evict(st, s, c):
        search.victim, forgone = _cheapest(st, own, s, size_of(st, c) - room_on(st, s))
        search.profit += search.forgone - forgone
        search.forgone = forgone
        own.prices[s] += PRICE_SMOOTHING * (forgone / life - own.prices[s])


@inlined
def _weigh(st: State, own: Value, c: int, s: int) -> None:
    search = own.search
    r: Any = NOBODY
    if not must_evict(st, s, c):
        forgone = 0.0
    elif st.servers[s].is_small:
        r, forgone = _cheapest(st, own, s, size_of(st, c) - room_on(st, s))
    else:
        own.prices[s] *= PRICE_DECAY
        forgone = own.prices[s] * search.life
    profit = search.rate * saving_on(st, own.outlook, c, s) * search.life - forgone
    if st.tally.needs_stream:
        profit -= risk_of(st, own.outlook, s)
    if profit > search.profit:
        search.server, search.victim, search.forgone, search.profit = s, r, forgone, profit


@outlined
def _cheapest(st: State, own: Value, s: int, lacking: int) -> tuple[Any, Any]:
    """The first victim on `s`, and the mean cost of those that would free so much room."""
    replicas, costs = sample(st, s, LOOKS), own.costs
    for r in replicas:
        expect(st, content_of(st, r))
    for i in range(len(replicas)):
        costs[i] = _cost_of_evicting(st, own, content_of(st, replicas[i]), s)
    first: Any = NOBODY
    freed = total = 0.0
    for _ in range(len(replicas)):
        lowest = 0
        for i in range(1, len(replicas)):
            lowest = i if costs[i] < costs[lowest] else lowest
        # Each in the sample stands for as many others.
        room = size_of(st, content_of(st, replicas[lowest])) * st.servers[s].stored / len(replicas)
        room = min(room, max(lacking - freed, 1.0))
        first = np.int64(replicas[lowest]) if first == NOBODY else first
        freed, total, costs[lowest] = freed + room, total + room * costs[lowest], np.inf
        if freed >= lacking:
            break
    return first, total / max(freed, 1.0)


@inlined
def _cost_of_evicting(st: State, own: Value, c: int, s: int) -> Any:
    worth, life = worth_on(st, own.outlook, c, s), own.search.life
    if st.contents[c].replicas == 1:
        # It would be lost once more, and fetched back, when the newcomer's time is over.
        return worth * life + min(worth * max(USUAL_LIFE - life, 0.0), ORIGIN_PRICE)
    if st.tally.large > 0:
        return worth * life
    return worth * life + own.outlook.contents[c].stake * scarcity(listed(st, c))


@inlined
def _upload_time(st: State, own: Value, c: int) -> Any:
    """In services of `c`."""
    if st.tally.is_sized:
        return max(st.tally.copy_time * own.outlook.demand.tally.mean_asked / size_of(st, c), 1.0)
    return st.tally.copy_time


@inlined
def _relief(st: State, own: Value, c: int) -> Any:
    """What one more available holder saves right now. A slow copy comes too late for that."""
    content = st.contents[c]
    lateness = 1 + _upload_time(st, own, c) * content.replicas
    return own.outlook.contents[c].stake * scarcity(listed(st, c) + content.incoming + 1) / lateness


@inlined
def _losses_while_waiting(st: State, own: Value, c: int) -> Any:
    """Until one of the full holders of `c` could have uploaded it."""
    content = st.contents[c]
    if content.replicas + content.incoming == 0:
        return np.inf
    return outlook_of(st, own.outlook, c).stake * (1 + _upload_time(st, own, c))
