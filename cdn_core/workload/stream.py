"""The request stream, which depends on the seed and the traffic but never on the policy."""

from collections.abc import Iterator
from typing import NamedTuple

from cdn_core.scenario.schema import Scenario
from cdn_core.workload.alias import AliasSampler
from cdn_core.workload.changes import Changes, Contents
from cdn_core.workload.demand import Demand, Floats
from cdn_core.workload.exponential import arrivals
from cdn_core.workload.seeds import generator
from cdn_core.workload.services import draw_services

BATCH = 8192
"""Small enough to stay in the processor's cache."""


class Requests(NamedTuple):
    """Times are in mean services."""

    times: Floats
    contents: Contents
    services: Floats


def request_stream(
    scenario: Scenario, demand: Demand, servers: int, run: int = 0
) -> Iterator[Requests]:
    """Batches that are never empty. Only the replay of a log comes to an end."""
    traffic, rng = scenario.traffic, generator(scenario.seed, "services", run)
    rate = demand.request_rate(scenario, servers)
    mean_size = demand.mean_size
    batches = _replayed(demand, rate) if traffic.is_replay else _drawn(scenario, demand, rate, run)
    for times, contents in batches:
        services = draw_services(traffic, rng, len(times))
        if traffic.service == "size":
            services *= demand.sizes[contents] / mean_size
        yield Requests(times, contents, services)


def _drawn(
    scenario: Scenario, demand: Demand, rate: float, run: int
) -> Iterator[tuple[Floats, Contents]]:
    rng, now = generator(scenario.seed, "requests", run), 0.0
    popularity = AliasSampler(demand.shares, rng)
    changes = Changes(scenario.traffic, demand.contents, generator(scenario.seed, "changes", run))
    while True:
        times = arrivals(rng, BATCH, now, rate * changes.peak)
        now, contents = float(times[-1]), popularity.draw(BATCH)
        if scenario.traffic.changes:
            times, contents = changes.apply(times, contents)
        if len(times):
            yield times, contents


def _replayed(demand: Demand, rate: float) -> Iterator[tuple[Floats, Contents]]:
    trace = demand.trace
    assert trace is not None
    scale = trace.rate / rate
    for start in range(0, trace.requests, BATCH):
        part = slice(start, start + BATCH)
        yield trace.times[part] * scale, trace.contents[part].astype("int64")
