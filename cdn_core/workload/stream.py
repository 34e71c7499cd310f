"""Produces the stream of requests, which depends on the seed and the traffic but not the policy."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cdn_core.scenario.schema import Scenario
from cdn_core.workload.alias_method import AliasSampler
from cdn_core.workload.demand import Booleans, Demand, Floats
from cdn_core.workload.exponential import arrivals
from cdn_core.workload.modulation import ContentNumbers, TrafficModulator
from cdn_core.workload.seeds import generator
from cdn_core.workload.service_times import draw_services
from cdn_core.workload.tastes import Tastes, ZoneNumbers
from cdn_core.workload.watching import draw_watched

BATCH = 8192
"""The requests in one batch. Larger batches need fewer calls, but outgrow the processor's cache."""

_Batch = tuple[Floats, ContentNumbers, Floats, Floats, ZoneNumbers]
"""The times, the contents, the bytes, the offsets and the zones of some requests."""


class Requests(NamedTuple):
    """A batch of requests in order of arrival. `times` and `services` are in mean service times."""

    times: Floats
    contents: ContentNumbers
    services: Floats
    sent: Floats
    """The bytes that each request asks for."""
    offsets: Floats
    """Where those bytes begin in the request's content."""
    zones: ZoneNumbers
    """The zone of each request's viewer."""

    def part(self, which: slice) -> "Requests":
        return Requests._make(column[which] for column in self)


def request_stream(
    scenario: Scenario, demand: Demand, streams: int | None = None, run: int = 0
) -> Iterator[Requests]:
    """Yield batches of requests, none of them empty. Only the replay of a log comes to an end."""
    traffic, rng = scenario.traffic, generator(scenario.seed, "services", run)
    rate = demand.request_rate(scenario, streams)
    batches = _replayed if traffic.is_replay else _drawn
    for times, contents, sent, offsets, zones in batches(scenario, demand, rate, run):
        if scenario.cluster.fleet:
            services = sent / demand.mean_sent
        else:
            services = draw_services(traffic, rng, len(times))
            if traffic.service == "size":
                services *= demand.sizes[contents] / demand.mean_size
        yield Requests(times, contents, services, sent, offsets, zones)


def _drawn(scenario: Scenario, demand: Demand, rate: float, run: int) -> Iterator[_Batch]:
    rng, now = generator(scenario.seed, "requests", run), 0.0
    ranked = demand.shares if demand.ranked_shares is None else demand.ranked_shares
    popularity, tastes = AliasSampler(ranked, rng), Tastes(scenario, demand.contents)
    changes = TrafficModulator(scenario, demand.contents, generator(scenario.seed, "changes", run))
    ranges_of = _ranges(scenario, demand, generator(scenario.seed, "ranges", run))
    zones_of = _zones(demand, tastes, zone_rng := generator(scenario.seed, "zones", run))
    while True:
        times = arrivals(rng, BATCH, now, rate * changes.peak)
        now, contents = float(times[-1]), popularity.draw(BATCH)
        contents = tastes.apply(contents, zones := zones_of(contents), zone_rng)
        if scenario.traffic.changes:
            times, contents, zones = changes.apply(times, contents, zones)
        if len(times):
            yield times, contents, *ranges_of(contents), zones


def _zones(
    demand: Demand, tastes: Tastes, rng: np.random.Generator
) -> Callable[[ContentNumbers], ZoneNumbers]:
    """Return a function that gives the zone of a request for each given content."""
    if demand.trace is None or (logged := demand.trace.zones) is None:
        return lambda c: tastes.draw_zones(len(c), rng)
    rows_of = _logged_rows(demand, rng)
    return lambda c: logged[rows_of(c)[0]]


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
    rows_of, sent, offsets = (
        _logged_rows(demand, rng),
        demand.logged_bytes(),
        demand.logged_offsets(),
    )

    def ranges_of(contents: ContentNumbers) -> tuple[Floats, Floats]:
        rows, is_logged = rows_of(contents)
        return np.where(is_logged, sent[rows], demand.sizes[contents]), offsets[rows] * is_logged

    return ranges_of


def _logged_rows(
    demand: Demand, rng: np.random.Generator
) -> Callable[[ContentNumbers], tuple[NDArray[np.intp], Booleans]]:
    """Return a function that draws one of the log's requests for each given content.

    It also says which contents have any. For the others, it gives a request for another content.
    """
    assert demand.trace is not None
    order, counts = demand.trace.contents.argsort(kind="stable"), demand.trace.counts()
    firsts = counts.cumsum() - counts

    def rows_of(contents: ContentNumbers) -> tuple[NDArray[np.intp], Booleans]:
        is_logged = counts[contents] > 0
        places = (firsts[contents] + rng.integers(np.maximum(counts[contents], 1))) * is_logged
        return order[places], is_logged

    return rows_of


def _replayed(scenario: Scenario, demand: Demand, rate: float, run: int) -> Iterator[_Batch]:
    trace = demand.trace
    assert trace is not None
    scale, tastes = trace.rate / rate, Tastes(scenario, demand.contents)
    rng = generator(scenario.seed, "zones", run)
    for start in range(0, trace.requests, BATCH):
        part = slice(start, start + BATCH)
        contents = trace.contents[part].astype(np.int64)
        yield (
            trace.times[part] * scale,
            contents,
            demand.logged_bytes(part),
            demand.logged_offsets(part),
            tastes.draw_zones(len(contents), rng) if trace.zones is None else trace.zones[part],
        )
