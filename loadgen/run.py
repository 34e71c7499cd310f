"""Sending a request stream on schedule."""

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
from loadgen.recording import Record, recording
from loadgen.tally import LATE_SECONDS, Tally
from loadgen.target import Target

MAX_OPEN = 20_000
_GIVE_UP_SECONDS = 5
"""How far past its end a run that has fallen behind may go on sending."""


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
        self._batches = itertools.chain([next(stream)], stream)  # Loads compiled code now.
        natural_rate = self._rate / demand.service_seconds(target.scenario)
        self.tally = Tally(options.rate or natural_rate, options.relay)
        self._stop = asyncio.Event()

    def interrupt(self) -> None:
        self.tally.interrupted = True
        self._stop.set()

    async def execute(self) -> Tally:
        options = self._options
        client = Client(self._target.url, self.tally, options.retries, options.timeout)
        try:
            with recording(options.record) as record:
                await race(self._send_all(client, record), self._stop.wait())
        finally:
            await client.close()
        return self.tally

    def schedule(self) -> Iterator[tuple[float, Content]]:
        """Each request's content, and when it is due in seconds from the start."""
        scale = self._rate / self.tally.offered_rate
        for batch in self._batches:
            for at, content in zip(batch.times.tolist(), batch.contents.tolist(), strict=True):
                if at * scale >= self._options.seconds:
                    return
                yield at * scale, self._target.contents[content]

    async def _send_all(self, client: Client, record: Record) -> None:
        tally, seconds, start = self.tally, self._options.seconds, time.monotonic()
        if self._is_replay and self.demand.trace:
            seconds = min(seconds, self.demand.trace.requests / tally.offered_rate)
        open_requests: set[asyncio.Task[None]] = set()
        async with asyncio.TaskGroup() as group:
            for offset, content in self.schedule():
                overdue = tally.seconds > seconds + _GIVE_UP_SECONDS
                if not overdue:
                    await asyncio.sleep(start + offset - time.monotonic())
                    tally.seconds = time.monotonic() - start
                if overdue or len(open_requests) >= MAX_OPEN:
                    tally.unsent += 1
                    continue
                tally.sent += 1
                record(offset, content)
                tally.late += tally.seconds - offset > LATE_SECONDS
                task = group.create_task(
                    client.fetch(content, min(start + offset, time.monotonic()))
                )
                open_requests.add(task)
                task.add_done_callback(open_requests.discard)
            await asyncio.sleep(start + seconds - time.monotonic())
            tally.seconds = max(tally.seconds, seconds)
            if self._is_replay:  # A part of a log need not have the rate of the whole.
                tally.offered_rate = (tally.sent + tally.unsent) / seconds
