"""Sends a scenario's requests, each at the time at which it is due."""

import asyncio
import itertools
import json
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from cdn_core.protocol.contents import Content
from cdn_core.scenario.schema import Scenario
from cdn_core.slices import Span
from cdn_core.tasks import race
from cdn_core.workload.demand import load_demand
from cdn_core.workload.stream import request_stream
from loadgen.client import Client
from loadgen.connection import FetchError
from loadgen.pool import ConnectionPool
from loadgen.recording import Record, recording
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
        demand = load_demand(scenario, {content.id: content.size for content in target.contents})
        self.demand = demand
        self._is_replay = scenario.traffic.is_replay
        self._rate = demand.request_rate(scenario, target.streams)
        stream = request_stream(scenario, demand, target.streams)
        # Drawing the first batch loads compiled code, which must not delay the first request.
        self._batches = itertools.chain([next(stream)], stream)
        natural_rate = self._rate / demand.service_seconds(target.scenario)
        self.results = Results(options.rate or natural_rate, options.relay)
        self._stop = asyncio.Event()
        self._slice_size = target.scenario.catalog.slice_bytes
        has_offsets = demand.trace is not None and demand.trace.offsets is not None
        self._has_ranges = has_offsets or bool(demand.shares[demand.sent < demand.sizes].any())
        # A log of ranges may show only the beginning of an origin's content.
        self._are_sizes_unsure = bool(target.scenario.catalog.origin) and has_offsets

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

    def schedule(self) -> Iterator[tuple[float, Content, Span | None]]:
        """Yield when each request is due, in seconds from the start, its content and its range."""
        scale = self._rate / self.results.offered_rate
        for batch in self._batches:
            columns = batch.times, batch.contents, batch.offsets, batch.sent
            for at, number, start, sent in zip(*(each.tolist() for each in columns), strict=True):
                if at * scale >= self._options.seconds:
                    return
                content = self._target.contents[number]
                yield at * scale, content, self._range(content.size, round(start), round(sent))

    def _range(self, size: int, start: int, length: int) -> Span | None:
        """Return the part of a content to ask for, or None for all of it.

        A range has at least one byte, and is cut off where the cluster's content ends.
        """
        start = min(start, size - 1)
        part = Span(start, min(start + max(length, 1), size))
        return part if size and (part.length < size or self._are_sizes_unsure) else None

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
            for offset, content, part in self.schedule():
                overdue = results.seconds > seconds + _GIVE_UP_SECONDS
                if not overdue:
                    await asyncio.sleep(start + offset - time.monotonic())
                    results.seconds = time.monotonic() - start
                if overdue or len(open_requests) >= MAX_OPEN_REQUESTS:
                    results.unsent += 1
                    continue
                results.sent += 1
                record(offset, content, part)
                results.late += results.seconds - offset > LATE_SECONDS
                task = group.create_task(
                    client.fetch(content, min(start + offset, time.monotonic()), part)
                )
                open_requests.add(task)
                task.add_done_callback(open_requests.discard)
            await asyncio.sleep(start + seconds - time.monotonic())
            results.seconds = max(results.seconds, seconds)
            if self._is_replay:  # A part of a log need not have the rate of the whole.
                results.offered_rate = (results.sent + results.unsent) / seconds
