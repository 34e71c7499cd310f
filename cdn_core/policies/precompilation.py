"""Compiling the engine and the policies before they are needed, or loading them from the cache."""

from collections.abc import Iterator

import numpy as np

from cdn_core.engine import Engine, Inventories
from cdn_core.engine.initial_placement import deal
from cdn_core.policies import virtual
from cdn_core.policies.assembly import adopt
from cdn_core.policies.registry import EVICTION, MATCHING
from cdn_core.scenario.cluster import Cluster
from cdn_core.scenario.policy import Policy
from cdn_core.scenario.zones import Zone


def load_code(*policies: Policy) -> None:
    """Run all that a live cluster calls under these policies, so that no request waits for
    Numba.
    """
    rng, sizes = np.random.default_rng(0), np.ones(2, np.int64)
    engine = Engine(sizes, rng, cluster=Cluster(zones=(Zone(name="own", exclusive=True),)))
    (server,) = engine.join(2, 2, deal(np.array([[1, 0]]), sizes, [(1, 2)], rng), zones=1)
    for policy in (*policies, Policy(eviction="none")):
        adopt(engine, policy)
    engine.request(0, 0.0, zone=1)
    engine.release(server, 0, 0.0)
    engine.note_request(0, 1)
    engine.seed(server, 1)
    engine.end_move(server, 1, arrived=True)
    engine.pin(server, 1)
    engine.drop(server, 1)
    engine.release(engine.take_lead(0, 1), 0, 0.0)
    engine.resume_service(server, None)
    engine.available()
    virtual.report(engine, 0)
    engine.leave(server, [None])
    engine.join(2, 2, Inventories.of([[0]]))


def built_in_policies() -> Iterator[Policy]:
    """Yield policies that between them use every built-in module but `custom_score`."""
    for matching in MATCHING:
        yield Policy.model_validate({"eviction": "lru", "matching": matching})
    for eviction in sorted(EVICTION.keys() - {"custom"}):
        yield Policy.model_validate({"eviction": eviction})
    yield Policy(virtual_test="end", coordinator_free=True)
