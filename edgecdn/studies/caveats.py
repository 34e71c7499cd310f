"""What a reader of a figure should know about the scenario behind it."""

from collections.abc import Iterator

import numpy as np

from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand

_FEW_SERVERS = 50
_LARGE_SHARE = 0.25
_STRETCHES = 20


def of_traffic(scenario: Scenario, demand: Demand) -> Iterator[str]:
    trace, traffic = demand.trace, scenario.traffic
    if trace is None:
        return
    yield from trace.remarks()
    if traffic.is_replay and trace.requests >= 100 * _STRETCHES:
        busiest = np.histogram(trace.times, _STRETCHES)[0].max() * _STRETCHES / trace.requests
        if busiest > 1.2:
            yield f"The log's busiest {1 / _STRETCHES:.0%} has {busiest:.1f} times its mean load."
    knows_all = traffic.learn in (None, 1) and scenario.policy.placement not in ("uniform", "empty")
    if traffic.is_replay and knows_all:
        yield "The placement knows the whole log in advance. traffic.learn=0.25 makes it fair."


def of_model(scenario: Scenario, demand: Demand) -> Iterator[str]:
    """The ways in which a scenario lies outside what the model describes."""
    cluster, traffic, policy = scenario.cluster, scenario.traffic, scenario.policy
    if policy.eviction != "none":
        yield (
            f"The model is of a static placement. This is the {policy.placement} start, before"
            f" {policy.preset or policy.eviction} adapts it; simulate for the rest."
        )
    if policy.matching != "random":
        yield f"The model assumes random matching, and does not describe {policy.matching}."
    if traffic.changes:
        yield f"The model assumes steady traffic, and ignores {' and '.join(traffic.changes)}."
    if traffic.is_replay:
        yield "The model takes the log's popularities, but not its order or its bursts."
    if traffic.service == "size" and demand.sizes.min() < demand.sizes.max():
        yield "The model gives all contents one mean service time, whatever their size."
    if cluster.churn:
        yield "The model has no server churn."
    if demand.request_rate(scenario, cluster.servers) >= cluster.servers:
        yield "The load is 1 or more, so no placement can avoid heavy losses; see the floor."
    if cluster.servers < _FEW_SERVERS:
        yield f"The model is for large systems, and is rough for {cluster.servers} servers."
    if cluster.slots > _LARGE_SHARE * demand.contents:
        yield "Each server stores much of the catalog, where the model takes servers to differ."
