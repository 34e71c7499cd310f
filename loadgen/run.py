"""Sends a scenario's requests, each at the time at which it is due."""

import asyncio
import itertools
import json
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from cdn_core.scenario.schema import Scenario
from cdn_core.tasks import race
from cdn_core.workload.demand import load_demand
from cdn_core.workload.stream import request_stream
from loadgen.client import Client
from loadgen.connection import FetchError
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
        self.results = Results(options.rate or natural_rate, options.relay)
        self._stop = asyncio.Event()
        self._slice_size = target.scenario.catalog.slice_bytes

    def interrupt(self) -> None:
        self.results.interrupted = True
        self._stop.set()

    async def execute(self) -> Results:
        options, results = self._options, self.results
        with (
            ConnectionPool(options.timeout) as pool,
            recording(options.record, has_ranges=self._has_ranges) as record,
        ):
            client = Client(self._target.url, pool, results, options.retries, self._slice_size)
            # A response's Cache-Status tells only of its first slice.
            is_cut = 0 < self._slice_size < self.demand.sizes.max()
            before = await self._origin_bytes(pool) if is_cut else None
            await race(self._send_all(client, record), self._stop.wait())
            if before is not None and (after := await self._origin_bytes(pool)) is not None:
                results.origin_bytes, results.is_origin_from_stats = max(after - before, 0), True
        return results

    def schedule(self) -> Iterator[tuple[float, Request]]:
        """Yield each request, with the seconds from the start at which it is due.

        The responses that were under way when a log began are asked for at once.
        """
        scale, trace = self._rate / self.results.offered_rate, self.demand.trace
        early = trace.head_start * trace.rate / self._rate if self._is_replay and trace else 0.0
        for batch in self._batches:
            columns = batch.times, batch.contents, batch.offsets, batch.sent
            for at, number, start, sent in zip(*(each.tolist() for each in columns), strict=True):
                if (due := max(at - early, 0.0) * scale) >= self._options.seconds:
                    return
                yield due, self._request(number, round(start), round(sent))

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

    async def _origin_bytes(self, pool: ConnectionPool) -> int | None:
        """Return the cluster's own count, or None if the coordinator does not give it."""
        body = bytearray()
        try:
            await pool.get(f"{self._target.url}/api/v1/stats", body.extend)
            return int(json.loads(body)["origin_bytes"])
        except (FetchError, ValueError, KeyError, TypeError):
            return None

    async def _send_all(self, client: Client, record: Record) -> None:
        results, seconds, start = self.results, self._options.seconds, time.monotonic()
        if self._is_replay and self.demand.trace:
            seconds = min(seconds, self.demand.trace.requests / results.offered_rate)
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
