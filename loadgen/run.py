"""Sends a scenario's requests, each at the time at which it is due."""

import asyncio
import itertools
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from cdn_core.scenario.schema import Scenario
from cdn_core.tasks import race
from cdn_core.workload.demand import load_demand
from cdn_core.workload.stream import request_stream
from loadgen.audience import Audience
from loadgen.client import Client
from loadgen.cluster_counts import ClusterCounts, miscounted, read_counts, zone_figures
from loadgen.origin_log import OriginLog
from loadgen.pool import ConnectionPool
from loadgen.recording import Record, recording
from loadgen.request import Request, range_within
from loadgen.results import LATE_SECONDS, Results
from loadgen.target import Target

MAX_OPEN_REQUESTS = 20_000
"""Further requests are counted as unsent, so that a stuck cluster cannot exhaust the memory."""
_GIVE_UP_SECONDS = 5
"""A run that has fallen behind stops sending this long after its planned end."""


@dataclass(frozen=True)
class Options:
    seconds: float
    rate: float | None = None
    relay: bool = False
    retries: int = 0
    timeout: float = 10.0
    record: Path | None = None
    zones: Sequence[str] = ()
    """The names of the zones whose requests are sent. If it is empty, all are."""
    zone_addresses: Sequence[str] = ()
    """Assignments like `north=192.0.2.7`."""


class Run:
    def __init__(self, target: Target, scenario: Scenario, options: Options) -> None:
        self._target, self._options = target, options
        self._log = OriginLog(scenario) if target.scenario.catalog.origin else None
        catalog = {content.id: content.size for content in target.contents}
        self.demand = demand = self._log.demand if self._log else load_demand(scenario, catalog)
        self._is_replay = scenario.traffic.is_replay
        self._rate = demand.request_rate(scenario, target.streams)
        stream = request_stream(scenario, demand, target.streams)
        # Drawing the first batch loads compiled code, which must not delay the first request.
        self._batches = itertools.chain([next(stream)], stream)
        natural_rate = self._rate / demand.service_seconds(target.scenario)
        self._audience = Audience(scenario, demand, options.zones, options.zone_addresses)
        self._whole_rate = options.rate or natural_rate
        """The requests a second of all zones together, whichever of them this run plays."""
        self.results = Results(self._whole_rate * self._audience.share, options.relay)
        self._stop = asyncio.Event()
        self._slice_size = target.scenario.catalog.slice_bytes

    def interrupt(self) -> None:
        self.results.interrupted = True
        self._stop.set()

    async def execute(self) -> Results:
        options, results = self._options, self.results
        url, has_zones = self._target.url, bool(self._target.scenario.cluster.zones)
        with ConnectionPool(options.timeout) as pool:
            await self._audience.locate(url, pool)
            client = Client(url, pool, results, options.retries, self._slice_size)
            before = await read_counts(url, pool) if self._is_cut or has_zones else None
            with recording(options.record, has_ranges=self._has_ranges, has_zones=has_zones) as add:
                await race(self._send_all(client, add), self._stop.wait())
            if before is not None and (after := await read_counts(url, pool)) is not None:
                self._take_from_cluster(after - before)
            elif has_zones:
                results.zone_problem = (
                    "the zones have no figures, because the cluster gave no stats"
                )
        return results

    def schedule(self) -> Iterator[tuple[float, Request]]:
        """Yield each request, with the seconds from the start at which it is due.

        The responses that were under way when a log began are asked for at once.
        """
        scale, trace = self._rate / self._whole_rate, self.demand.trace
        early = trace.head_start * trace.rate / self._rate if self._is_replay and trace else 0.0
        viewers = self._audience.viewers
        for batch in self._batches:
            columns = batch.times, batch.contents, batch.offsets, batch.sent, batch.zones
            rows = zip(*(each.tolist() for each in columns), strict=True)
            for at, number, start, sent, zone in rows:
                if (due := max(at - early, 0.0) * scale) >= self._options.seconds:
                    return
                # Another zone's request is built too, because that takes it from an origin's log.
                content, part, logged, _ = self._request(number, round(start), round(sent))
                if zone in viewers:
                    yield due, Request(content, part, logged, viewers[zone])

    def _request(self, number: int, start: int, length: int) -> Request:
        if self._log:
            return self._log.take_request(number)
        content = self._target.contents[number]
        part = range_within(content.size, start, length)
        return Request(content, part if content.size and part.length < content.size else None)

    @property
    def _has_ranges(self) -> bool:
        if self._log:
            return self._log.has_ranges
        demand = self.demand
        has_offsets = demand.trace is not None and demand.trace.offsets is not None
        return has_offsets or bool(demand.shares[demand.sent < demand.sizes].any())

    @property
    def _is_cut(self) -> bool:
        return bool(0 < self._slice_size < self.demand.sizes.max())

    def _take_from_cluster(self, counts: ClusterCounts) -> None:
        """Fill in what no response shows: the hops behind its sender, and its later slices."""
        results, cluster, origin_bytes = self.results, self._target.scenario.cluster, counts.origin
        if cluster.zones:
            played = self._audience.viewers if self._audience.is_partial else None
            results.zones = zone_figures(counts, cluster, played)
            results.zone_problem = miscounted(counts, cluster, results.bytes_by_zone)
            if played:
                origin_bytes = sum(zone.origin_bytes for zone in results.zones.zones)
        if self._is_cut:
            results.origin_bytes, results.is_origin_from_stats = origin_bytes, True

    async def _send_all(self, client: Client, record: Record) -> None:
        results, seconds, start = self.results, self._options.seconds, time.monotonic()
        if self._is_replay and self.demand.trace:
            seconds = min(seconds, self.demand.trace.requests / self._whole_rate)
        open_requests: set[asyncio.Task[None]] = set()
        async with asyncio.TaskGroup() as group:
            for offset, request in self.schedule():
                overdue = results.seconds > seconds + _GIVE_UP_SECONDS
                if not overdue:
                    await asyncio.sleep(start + offset - time.monotonic())
                    results.seconds = time.monotonic() - start
                if overdue or len(open_requests) >= MAX_OPEN_REQUESTS:
                    results.unsent += 1
                    continue
                results.sent += 1
                record(offset, request)
                results.late += results.seconds - offset > LATE_SECONDS
                task = group.create_task(
                    client.fetch(request, min(start + offset, time.monotonic()))
                )
                open_requests.add(task)
                task.add_done_callback(open_requests.discard)
            await asyncio.sleep(start + seconds - time.monotonic())
            results.seconds = max(results.seconds, seconds)
            if self._is_replay:  # A part of a log need not have the rate of the whole.
                results.offered_rate = (results.sent + results.unsent) / seconds
