import numpy as np

from cdn_core.engine import NOBODY, THROUGH, Engine, Inventories
from cdn_core.policies import adopt
from cdn_core.policies.recommended import demand_forecast
from cdn_core.scenario.policy import Policy


def engine_with(
    inventories, contents=None, slots=None, seed=0, *, sizes=None, streams=1, order=None, **policy
):
    """`order` is that of the contents' last losses."""
    slots = slots or max(map(len, inventories))
    contents = len(sizes) if sizes else contents or max(map(max, inventories)) + 1
    engine = Engine(sizes or np.ones(contents), np.random.default_rng(seed), is_sized=bool(sizes))
    engine.join(slots, streams, Inventories.of(inventories))
    if order is not None:
        engine.column("lost_at")[order] = np.arange(len(order))
        engine.state.counters.last_loss = len(order)
    adopt(engine, Policy(**policy))
    return engine


def serve(engine, content, now=0):
    """One request, from start to end. Returns the moves that it began."""
    server, moves = engine.request(content, now)
    pending, streams = list(moves), [(server, content)] if server != NOBODY else []
    while pending or streams:
        if pending:
            move = pending.pop()
            engine.end_move(move.server, move.content, arrived=True)
            pending += engine.collect()
            streams += [(move.server, move.content)] if move.source == THROUGH else []
            streams += [(move.source, None)] if move.source >= 0 else []
        else:
            pending += engine.release(*streams.pop(), now)
    return moves


def forecasts(engine):
    """The preset's, of each content's share of the requests."""
    own = next(
        module.memory
        for module in engine.modules
        if isinstance(module.memory, demand_forecast.DemandForecast)
    )
    return [demand_forecast.forecast(own, c)[0] for c in range(engine.contents)]
