"""Sending a request stream on schedule."""

import asyncio
import time
from collections.abc import Iterator
from dataclasses import dataclass

from cdn_core.contents import Content
from cdn_core.scenario import Scenario
from cdn_core.tasks import race
from cdn_core.workload.demand import load_demand
from cdn_core.workload.stream import RequestStream
from loadgen.client import Client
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


class Run:
    def __init__(self, target: Target, scenario: Scenario, options: Options) -> None:
        self._target, self._options = target, options
        demand = load_demand(scenario, {content.id: content.size for content in target.contents})
        self._stream = RequestStream(scenario, demand, target.servers)
        self._first = next(self._stream)
        natural_rate = self._stream.rate / demand.service_seconds(target.scenario)
        self.tally = Tally(options.rate or natural_rate, options.relay)
        self._stop = asyncio.Event()

    def interrupt(self) -> None:
        self.tally.interrupted = True
        self._stop.set()

    async def execute(self) -> Tally:
        options = self._options
        client = Client(self._target.url, self.tally, options.retries, options.timeout)
        try:
            await race(self._send_all(client), self._stop.wait())
        finally:
            await client.close()
        return self.tally

    def schedule(self) -> Iterator[tuple[float, Content]]:
        """Each request's content, and when it is due in seconds from the start."""
        scale, batch = self._stream.rate / self.tally.offered_rate, self._first
        while True:
            for at, content in zip(batch.times.tolist(), batch.contents.tolist(), strict=True):
                if at * scale >= self._options.seconds:
                    return
                yield at * scale, self._target.contents[content]
            batch = next(self._stream)

    async def _send_all(self, client: Client) -> None:
        tally, seconds, start = self.tally, self._options.seconds, time.monotonic()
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
                tally.late += tally.seconds - offset > LATE_SECONDS
                task = group.create_task(
                    client.fetch(content, min(start + offset, time.monotonic()))
                )
                open_requests.add(task)
                task.add_done_callback(open_requests.discard)
            await asyncio.sleep(start + seconds - time.monotonic())
            tally.seconds = max(tally.seconds, seconds)
