"""Produces the stream of requests, which depends on the seed and the traffic but not the policy."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cdn_core.scenario.schema import Scenario
from cdn_core.workload.alias_method import AliasSampler
from cdn_core.workload.demand import Demand, Floats
from cdn_core.workload.exponential import arrivals
from cdn_core.workload.modulation import ContentNumbers, TrafficModulator
from cdn_core.workload.seeds import generator
from cdn_core.workload.service_times import draw_services

BATCH = 8192
"""The requests in one batch. Larger batches need fewer calls, but outgrow the processor's cache."""


class Requests(NamedTuple):
    """A batch of requests in order of arrival. `times` and `services` are in mean service times."""

    times: Floats
    contents: ContentNumbers
    services: Floats
    sent: Floats
    """The bytes that each request asks for."""

    def part(self, which: slice) -> "Requests":
        return Requests._make(column[which] for column in self)


def request_stream(
    scenario: Scenario, demand: Demand, streams: int | None = None, run: int = 0
) -> Iterator[Requests]:
    """Yield batches of requests, none of them empty. Only the replay of a log comes to an end."""
    traffic, rng = scenario.traffic, generator(scenario.seed, "services", run)
    rate = demand.request_rate(scenario, streams)
    batches = _replayed(demand, rate) if traffic.is_replay else _drawn(scenario, demand, rate, run)
    for times, contents, sent in batches:
        if scenario.cluster.fleet:
            services = sent / demand.mean_sent
        else:
            services = draw_services(traffic, rng, len(times))
            if traffic.service == "size":
                services *= demand.sizes[contents] / demand.mean_size
        yield Requests(times, contents, services, sent)


def _drawn(
    scenario: Scenario, demand: Demand, rate: float, run: int
) -> Iterator[tuple[Floats, ContentNumbers, Floats]]:
    rng, now = generator(scenario.seed, "requests", run), 0.0
    popularity = AliasSampler(demand.shares, rng)
    changes = TrafficModulator(
        scenario.traffic, demand.contents, generator(scenario.seed, "changes", run)
    )
    equal = np.full(BATCH, demand.sent[0]) if (demand.sent == demand.sent[0]).all() else None
    while True:
        times = arrivals(rng, BATCH, now, rate * changes.peak)
        now, contents = float(times[-1]), popularity.draw(BATCH)
        if scenario.traffic.changes:
            times, contents = changes.apply(times, contents)
        if len(times):
            yield times, contents, demand.sent[contents] if equal is None else equal[: len(times)]


def _replayed(demand: Demand, rate: float) -> Iterator[tuple[Floats, ContentNumbers, Floats]]:
    trace = demand.trace
    assert trace is not None
    scale = trace.rate / rate
    for start in range(0, trace.requests, BATCH):
        part = slice(start, start + BATCH)
        contents = trace.contents[part].astype(np.int64)
        yield trace.times[part] * scale, contents, demand.logged_bytes(part)
