"""Produces the stream of requests, which depends on the seed and the traffic but not the policy."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cdn_core.scenario.schema import Scenario
from cdn_core.workload.alias_method import AliasSampler
from cdn_core.workload.demand import Demand, Floats
from cdn_core.workload.exponential import arrivals
from cdn_core.workload.modulation import ContentNumbers, TrafficModulator
from cdn_core.workload.seeds import generator
from cdn_core.workload.service_times import draw_services
from cdn_core.workload.watching import draw_watched

BATCH = 8192
"""The requests in one batch. Larger batches need fewer calls, but outgrow the processor's cache."""

_Batch = tuple[Floats, ContentNumbers, Floats, Floats]
"""The times, the contents, the bytes and the offsets of some requests."""


class Requests(NamedTuple):
    """A batch of requests in order of arrival. `times` and `services` are in mean service times."""

    times: Floats
    contents: ContentNumbers
    services: Floats
    sent: Floats
    """The bytes that each request asks for."""
    offsets: Floats
    """Where those bytes begin in the request's content."""

    def part(self, which: slice) -> "Requests":
        return Requests._make(column[which] for column in self)


def request_stream(
    scenario: Scenario, demand: Demand, streams: int | None = None, run: int = 0
) -> Iterator[Requests]:
    """Yield batches of requests, none of them empty. Only the replay of a log comes to an end."""
    traffic, rng = scenario.traffic, generator(scenario.seed, "services", run)
    rate = demand.request_rate(scenario, streams)
    batches = _replayed(demand, rate) if traffic.is_replay else _drawn(scenario, demand, rate, run)
    for times, contents, sent, offsets in batches:
        if scenario.cluster.fleet:
            services = sent / demand.mean_sent
        else:
            services = draw_services(traffic, rng, len(times))
            if traffic.service == "size":
                services *= demand.sizes[contents] / demand.mean_size
        yield Requests(times, contents, services, sent, offsets)


def _drawn(scenario: Scenario, demand: Demand, rate: float, run: int) -> Iterator[_Batch]:
    rng, now = generator(scenario.seed, "requests", run), 0.0
    popularity = AliasSampler(demand.shares, rng)
    changes = TrafficModulator(
        scenario.traffic, demand.contents, generator(scenario.seed, "changes", run)
    )
    ranges_of = _ranges(scenario, demand, generator(scenario.seed, "ranges", run))
    while True:
        times = arrivals(rng, BATCH, now, rate * changes.peak)
        now, contents = float(times[-1]), popularity.draw(BATCH)
        if scenario.traffic.changes:
            times, contents = changes.apply(times, contents)
        if len(times):
            yield times, contents, *ranges_of(contents)


def _ranges(
    scenario: Scenario, demand: Demand, rng: np.random.Generator
) -> Callable[[ContentNumbers], tuple[Floats, Floats]]:
    """Return a function that gives the bytes and the offset of a request for each given content."""
    zeros, trace = np.zeros(BATCH), demand.trace
    if demand.watch < 1:
        return lambda c: (draw_watched(demand.watch, demand.sizes[c], rng), zeros[: len(c)])
    if trace is not None and trace.sent is not None and scenario.catalog.slice_bytes:
        return _logged_ranges(demand, rng)
    if (demand.sent == demand.sent[0]).all():
        equal = np.full(BATCH, demand.sent[0])
        return lambda c: (equal[: len(c)], zeros[: len(c)])
    return lambda c: (demand.sent[c], zeros[: len(c)])


def _logged_ranges(
    demand: Demand, rng: np.random.Generator
) -> Callable[[ContentNumbers], tuple[Floats, Floats]]:
    """Give each request the range of a random one of the log's requests for the same content.

    The mean range would do for whole contents, but would leave the later slices without demand.
    """
    assert demand.trace is not None
    order, counts = demand.trace.contents.argsort(kind="stable"), demand.trace.counts()
    sent, offsets = demand.logged_bytes()[order], demand.logged_offsets()[order]
    firsts = counts.cumsum() - counts

    def ranges_of(contents: ContentNumbers) -> tuple[Floats, Floats]:
        is_logged = counts[contents] > 0
        rows = (firsts[contents] + rng.integers(np.maximum(counts[contents], 1))) * is_logged
        return np.where(is_logged, sent[rows], demand.sizes[contents]), offsets[rows] * is_logged

    return ranges_of


def _replayed(demand: Demand, rate: float) -> Iterator[_Batch]:
    trace = demand.trace
    assert trace is not None
    scale = trace.rate / rate
    for start in range(0, trace.requests, BATCH):
        part = slice(start, start + BATCH)
        contents = trace.contents[part].astype(np.int64)
        yield (
            trace.times[part] * scale,
            contents,
            demand.logged_bytes(part),
            demand.logged_offsets(part),
        )
