"""What the parts of one schedule share: chance, the network, the trace, and the verdict."""

import inspect
import random
from collections import Counter
from collections.abc import Callable
from typing import Any

from tests.schedules.timeline import Process, Timeline, settle

REDIS, CENTER = "redis", "center"
TOKEN = "the token of a simulated cluster"


class Violation(Exception):
    def __init__(self, invariant: str, details: str) -> None:
        super().__init__(f"{invariant}: {details}")
        self.invariant = invariant


class World:
    def __init__(self, seed: int, trace: list[str] | None = None) -> None:
        self.random, self.timeline, self.trace = random.Random(seed), Timeline(), trace
        self.after = self.timeline.outside.after
        self.reached = Counter[str]()
        self.is_stormy, self.is_settled = True, False
        self.bad_luck = self.random.choice((0.3, 1, 3))
        """It multiplies the chance of each small mishap."""
        self.purged: dict[str, int] = {}
        """The first generation of each content that no answered purge has covered."""
        self.amnesties = 0
        self._cut: dict[tuple[str, str], float] = {}
        self._slow: dict[str, tuple[float, float]] = {}

    def note(self, text: str, *details: object) -> None:
        if self.trace is not None:
            who = self.timeline.running.name or "*"
            self.trace.append(f"{self.timeline.now:7.3f}  {who:<7}{text % details}")

    def spawn(self, name: str, pace: float = 0) -> Process:
        return Process(self.timeline, name, self.random.uniform(100, 10_000), pace)

    def happens(self, chance: float) -> bool:
        """Small mishaps end with the storm."""
        return self.is_stormy and self.random.random() < chance * self.bad_luck

    def cut(self, one: str, other: str, seconds: float) -> None:
        """A name with itself stands for that part being down."""
        self._cut[one, other] = self._cut[other, one] = self.timeline.now + seconds

    def slow_down(self, name: str, by: float, seconds: float) -> None:
        self._slow[name] = by, self.timeline.now + seconds

    def calm_down(self) -> None:
        self.is_stormy = False
        self._cut.clear()
        self._slow.clear()

    def connects(self, one: str, other: str) -> bool:
        cut, now = self._cut, self.timeline.now
        return not cut or max(cut.get((one, other), 0), cut.get((other, other), 0)) <= now

    def delay(self, name: str = "") -> float:
        """Of one message to or from that part. Most are quick, and a few very late."""
        draw = self.random.random()
        if (slow := self._slow.get(name)) and slow[1] > self.timeline.now:
            return draw * slow[0]
        return 0.002 + (0.02 * draw if draw < 0.9 or not self.is_stormy else 6 * (draw - 0.9))

    async def ask(
        self, caller: Process, to: Process, work: Callable[[], Any], patience: float
    ) -> Any:
        """A request and its answer. Either may be lost, or arrive when the caller has given up."""
        if not caller.is_alive:
            raise ConnectionError
        there = self.delay(to.name)
        is_open = self.connects(caller.name, to.name)
        if is_open and there < 0.019 and to.name == REDIS:
            return work()  # Nothing else happens meanwhile, which is the cheapest case to play.
        if not is_open and self.random.random() < 0.5:
            raise ConnectionError
        future = caller.create_future()

        def answer(outcome: Any) -> None:
            if self.connects(caller.name, to.name):
                caller.after(self.delay(to.name), settle, future, outcome)

        async def answer_later(outcome: Any) -> None:
            answer(await outcome)

        def arrive() -> None:
            if not to.is_alive:
                answer(ConnectionError())
            elif inspect.iscoroutine(outcome := work()):
                to.start(answer_later(outcome))
            else:
                answer(outcome)

        if is_open:
            to.after(there, arrive)
        timer = caller.after(patience, settle, future, TimeoutError())
        try:
            return await future
        finally:
            timer.cancel()

    def check_bytes(self, name: str, version: str, oldest_allowed: tuple[int, int]) -> None:
        """A viewer is about to get this version. It asked when `oldest_allowed` gave that."""
        generation, amnesties = oldest_allowed
        if generation and amnesties == self.amnesties and generation_of(version) < generation:
            raise Violation("purge", f"a request made after its purge gets {name} {version}")

    def oldest_allowed(self, name: str) -> tuple[int, int]:
        return self.purged.get(name, 0), self.amnesties

    def forgive_purges(self) -> None:
        """The one stated limit: Redis has lost writes, and their writer no longer leads."""
        self.note("the purges so far may be lost")
        self.purged.clear()
        self.amnesties += 1


def generation_of(version: str) -> int:
    return int(version.partition("g")[2])
