"""Carrying out the engine's moves on the edges."""

from cdn_core.protocol.messages import Evict, Fetch
from cdn_core.protocol.tickets import COPY, SEED, clock_ms
from coordinator.router import Order, Router


def send(router: Router, order: Order, copy_ms: float) -> bool:
    """Tell the edges of a move. False if it had to be undone, because one of them has left."""
    move, server, source, is_seed = order
    if not server.present or (source is not None and not source.present):
        undo(router, order)
        return False
    entry, counters, now = router.entries[move.content], router.counters, clock_ms()
    if source is not None:
        counters.peer_copies += 1
        url = router.edge_url(source, entry, COPY, copy_ms, now)
    elif is_seed:
        counters.placement_copies += 1
        url = router.origin_url(entry, SEED, 0, now)
    else:
        counters.origin_copies += 1
        url = router.origin_url(entry, COPY, copy_ms, now)
    for victim in move.victims:
        name = router.entries[victim].content.id
        server.node.outbox.post(Evict(server=server.index, content=name))
    server.node.outbox.post(Fetch(server=server.index, content=entry.content, url=url))
    return True


def undo(router: Router, order: Order) -> None:
    """Take back a move that no edge has heard of. The victim is still on its disk."""
    move, server, source, _ = order
    engine = router.engine
    if server.present:
        engine.end_move(server.id, move.content, arrived=False)
        for victim in move.victims:
            if engine.seed(server.id, victim):
                engine.end_move(server.id, victim, arrived=True)
    if source is not None and source.present:
        router.release(source)
