"""The compiled functions that `Engine` calls."""

from typing import Any

from cdn_core.engine import events
from cdn_core.engine.adaptation import begin_move
from cdn_core.engine.queue import enqueue
from cdn_core.engine.servers import occupy
from cdn_core.engine.state import NOBODY, State
from cdn_core.engine.virtual import probability
from cdn_core.jit import compiled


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
    occupy(st, s, serving)


@compiled
def requeue(st: State) -> None:
    st.tally.queued = 0
    for c in range(len(st.contents)):
        st.is_queued[c] = False
        if st.available[c] > 0:
            enqueue(st, c)


@compiled
def virtual_loss_probability(st: State, c: int) -> float:
    return probability(st, c, 0.0)
