"""Simulated time, and the processes that live in it. Each is an event loop with its own clock."""

import asyncio
import heapq
import itertools
from collections import deque
from collections.abc import Callable, Coroutine
from typing import Any

_EPOCH = 1.8e9
_PROMPT_SECONDS = 0.05
"""Shorter timers are never late."""


class Call:
    __slots__ = ("arguments", "function", "process")

    def __init__(self, process: "Process", function: Any, arguments: tuple[Any, ...]) -> None:
        self.process, self.function, self.arguments = process, function, arguments

    def cancel(self) -> None:
        self.function = None


class Timeline:
    def __init__(self) -> None:
        self.now = 0.0
        self.ready: deque[Call] = deque()
        self.running = self.outside = Process(self, "")
        self._timers: list[tuple[float, int, Call]] = []
        self._order = itertools.count()

    def monotonic(self) -> float:
        return self.now + self.running.skew

    def wall(self) -> float:
        return self.now + _EPOCH

    def add(self, when: float, call: Call) -> Call:
        heapq.heappush(self._timers, (when, next(self._order), call))
        return call

    def run_for(self, seconds: float) -> None:
        end, ready, timers = self.now + seconds, self.ready, self._timers
        asyncio._set_running_loop(self.running)
        try:
            while ready or (timers and timers[0][0] <= end):
                if ready:
                    call = ready.popleft()
                else:
                    self.now, _, call = heapq.heappop(timers)
                if call.function is None:
                    continue
                if (process := call.process).frozen_until > self.now:
                    self.add(process.frozen_until, call)
                    continue
                if process is not self.running:
                    self.running = process
                    asyncio._set_running_loop(process)
                call.function(*call.arguments)
        finally:
            asyncio._set_running_loop(None)
        self.now = end

    def thaw(self, process: "Process") -> None:
        """What it has put off is due at once."""
        process.frozen_until = 0.0
        for _, _, call in sorted(each for each in self._timers if each[2].process is process):
            if call.function is not None:
                self.ready.append(Call(process, call.function, call.arguments))
                call.cancel()


class Process(asyncio.AbstractEventLoop):
    """Its timers take at least `pace` seconds, as on a busy machine. That spares idle turns."""

    def __init__(self, timeline: Timeline, name: str, skew: float = 0, pace: float = 0) -> None:
        self.timeline, self.name, self.skew, self.pace = timeline, name, skew, pace
        self.frozen_until, self.is_alive = 0.0, True
        self._tasks: dict[asyncio.Task[Any], None] = {}

    def after(self, seconds: float, function: Callable[..., object], *arguments: Any) -> Call:
        return self.timeline.add(self.timeline.now + seconds, Call(self, function, arguments))

    def start(self, work: Coroutine[Any, Any, Any]) -> None:
        """What it raises ends the schedule."""
        self._tasks[task := self.create_task(work)] = None
        task.add_done_callback(self._on_done)

    def kill(self) -> None:
        """Its tasks unwind, but nobody hears from them."""
        self.is_alive = False
        if self.frozen_until > self.timeline.now:
            self.timeline.thaw(self)
        for task in self._tasks:
            task.cancel()

    def _on_done(self, task: asyncio.Task[Any]) -> None:
        del self._tasks[task]
        if not task.cancelled() and (error := task.exception()) and self.is_alive:
            raise error

    def time(self) -> float:
        return self.timeline.now + self.skew

    def call_soon(self, callback: Any, *args: Any, context: Any = None) -> Any:
        self.timeline.ready.append(call := Call(self, callback, args))
        return call

    def call_later(self, delay: float, callback: Any, *args: Any, context: Any = None) -> Any:
        seconds = max(delay, self.pace if delay >= _PROMPT_SECONDS else 0)
        return self.timeline.add(self.timeline.now + seconds, Call(self, callback, args))

    def call_at(self, when: float, callback: Any, *args: Any, context: Any = None) -> Any:
        return self.call_later(when - self.time(), callback, *args)

    def create_future(self) -> asyncio.Future[Any]:
        return asyncio.Future(loop=self)

    def create_task(self, coro: Any, **options: Any) -> asyncio.Task[Any]:
        return asyncio.Task(coro, loop=self, **options)

    def run_in_executor(self, executor: Any, func: Any, *args: Any) -> asyncio.Future[Any]:
        """A thread's work is done at once, and its result comes a little later."""
        future = self.create_future()
        self.after(_PROMPT_SECONDS, settle, future, func(*args))
        return future

    def get_debug(self) -> bool:
        return False

    def call_exception_handler(self, context: dict[str, Any]) -> None:
        """Only the garbage collector calls this, for what a killed process left behind."""


def settle(future: asyncio.Future[Any], outcome: Any) -> None:
    if future.done():
        return
    if isinstance(outcome, Exception):
        future.set_exception(outcome)
    else:
        future.set_result(outcome)
