"""The compiled functions that `Engine` calls."""

from typing import Any

from cdn_core.compiled.jit import compiled
from cdn_core.engine import events
from cdn_core.engine.holders import available_of
from cdn_core.engine.moves import begin_move
from cdn_core.engine.queue import enqueue
from cdn_core.engine.servers import enlist_idler, occupy
from cdn_core.engine.state import NOBODY, State
from cdn_core.engine.virtual import live_theta, probability, surplus_of, z_star


@compiled
def request(st: State, c: int, now: float) -> tuple[int, int]:
    """The server, and the number of orders to collect."""
    return events.request(st, c, now), st.tally.orders


@compiled
def release(st: State, s: int, now: float) -> Any:
    events.release(st, s, now)
    return st.tally.orders


@compiled
def end_move(st: State, s: int, c: int, arrived: bool) -> bool:
    return events.end_move(st, s, c, arrived)


@compiled
def seed_slot(st: State, s: int, c: int) -> None:
    begin_move(st, s, NOBODY, c, NOBODY)


@compiled
def drop(st: State, s: int, c: int) -> None:
    events.drop(st, s, c)


@compiled
def join(st: State, servers: Any, inventories: Any) -> None:
    for i in range(len(servers)):
        events.join(st, servers[i], inventories[i])


@compiled
def leave(st: State, s: int) -> None:
    events.leave(st, s)


@compiled
def resume_service(st: State, s: int, serving: int) -> None:
    st.servers[s].uploading_since = st.tally.now
    occupy(st, s, serving)


@compiled
def relist(st: State) -> None:
    """Rebuild the lists that only some policies keep up."""
    st.tally.queued = st.tally.idlers = 0
    for s in range(len(st.servers)):
        if st.idle[s]:
            enlist_idler(st, s)
    for c in range(len(st.contents)):
        st.is_queued[c] = False
        if available_of(st, c) > 0:
            enqueue(st, c)


@compiled
def virtual_loss_terms(st: State, c: int) -> tuple[float, float, float]:
    """θ, z*_c and p_c."""
    theta = live_theta(st)
    return theta, z_star(surplus_of(st, c), theta), probability(st, c, 0.0)
