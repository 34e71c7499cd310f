"""Sends a scenario's requests, each at the time at which it is due."""

import asyncio
import itertools
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from cdn_core.protocol.contents import Content
from cdn_core.scenario.schema import Scenario
from cdn_core.tasks import race
from cdn_core.workload.demand import load_demand
from cdn_core.workload.stream import request_stream
from loadgen.client import Client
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

    def interrupt(self) -> None:
        self.results.interrupted = True
        self._stop.set()

    async def execute(self) -> Results:
        options = self._options
        with ConnectionPool(options.timeout) as pool, recording(options.record) as record:
            client = Client(self._target.url, pool, self.results, options.retries)
            await race(self._send_all(client, record), self._stop.wait())
        return self.results

    def schedule(self) -> Iterator[tuple[float, Content]]:
        """Yield when each request is due, in seconds from the start, and its content."""
        scale = self._rate / self.results.offered_rate
        for batch in self._batches:
            for at, content in zip(batch.times.tolist(), batch.contents.tolist(), strict=True):
                if at * scale >= self._options.seconds:
                    return
                yield at * scale, self._target.contents[content]

    async def _send_all(self, client: Client, record: Record) -> None:
        results, seconds, start = self.results, self._options.seconds, time.monotonic()
        if self._is_replay and self.demand.trace:
            seconds = min(seconds, self.demand.trace.requests / results.offered_rate)
        open_requests: set[asyncio.Task[None]] = set()
        async with asyncio.TaskGroup() as group:
            for offset, content in self.schedule():
                overdue = results.seconds > seconds + _GIVE_UP_SECONDS
                if not overdue:
                    await asyncio.sleep(start + offset - time.monotonic())
                    results.seconds = time.monotonic() - start
                if overdue or len(open_requests) >= MAX_OPEN_REQUESTS:
                    results.unsent += 1
                    continue
                results.sent += 1
                record(offset, content)
                results.late += results.seconds - offset > LATE_SECONDS
                task = group.create_task(
                    client.fetch(content, min(start + offset, time.monotonic()))
                )
                open_requests.add(task)
                task.add_done_callback(open_requests.discard)
            await asyncio.sleep(start + seconds - time.monotonic())
            results.seconds = max(results.seconds, seconds)
            if self._is_replay:  # A part of a log need not have the rate of the whole.
                results.offered_rate = (results.sent + results.unsent) / seconds
