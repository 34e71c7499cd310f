"""Simulated time, and the processes that live in it. Each is an event loop with a clock."""

import asyncio
import contextlib
import heapq
import itertools
from collections import deque
from collections.abc import Callable, Coroutine, Iterator
from typing import Any

_EPOCH = 1.8e9
_PROMPT_SECONDS = 0.05
"""A timer that is shorter than this is never late."""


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

    @contextlib.contextmanager
    def inside(self, process: "Process") -> Iterator[None]:
        """Run the block as that process, with its clock."""
        before, self.running = self.running, process
        try:
            yield
        finally:
            self.running = before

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
            self.running = self.outside
            asyncio._set_running_loop(None)
        self.now = end

    def thaw(self, process: "Process") -> None:
        """End a freeze, and make all the timers of that process due at once."""
        process.frozen_until = 0.0
        for _, _, call in sorted(each for each in self._timers if each[2].process is process):
            if call.function is not None:
                self.ready.append(Call(process, call.function, call.arguments))
                call.cancel()


class Process(asyncio.AbstractEventLoop):
    """An event loop whose timers may be late, as on a busy machine, which spares idle turns."""

    def __init__(
        self, timeline: Timeline, name: str, skew: float = 0, least_timer_seconds: float = 0
    ) -> None:
        self.timeline, self.name, self.skew = timeline, name, skew
        self.least_timer_seconds, self.thread_seconds = least_timer_seconds, _PROMPT_SECONDS
        self.frozen_until, self.is_alive = 0.0, True
        self._tasks: dict[asyncio.Task[Any], None] = {}

    def after(self, seconds: float, function: Callable[..., object], *arguments: Any) -> Call:
        return self.timeline.add(self.timeline.now + seconds, Call(self, function, arguments))

    def start(self, work: Coroutine[Any, Any, Any]) -> None:
        """Run a coroutine as a task. Any error that it raises ends the schedule."""
        self._tasks[task := self.create_task(work)] = None
        task.add_done_callback(self._on_done)

    def kill(self) -> None:
        """Cancel the tasks. They unwind, but the network and the disk take nothing from them."""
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

    call_soon_threadsafe = call_soon

    def call_later(self, delay: float, callback: Any, *args: Any, context: Any = None) -> Any:
        seconds = max(delay, self.least_timer_seconds if delay >= _PROMPT_SECONDS else 0)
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
        try:
            outcome = func(*args)
        except Exception as error:
            outcome = error
        self.after(self.thread_seconds, settle, future, outcome)
        return future

    def is_closed(self) -> bool:
        return False

    def get_debug(self) -> bool:
        return False

    def call_exception_handler(self, context: dict[str, Any]) -> None:
        """Only the garbage collector calls this, for what a killed process left behind."""


def settle(future: asyncio.Future[Any], outcome: Any) -> None:
    """Give a future its result or its exception, unless it has been cancelled or settled."""
    if future.done():
        return
    if isinstance(outcome, Exception):
        future.set_exception(outcome)
    else:
        future.set_result(outcome)
