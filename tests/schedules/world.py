"""What the parts of one schedule share: chance, the state of the network, and the verdict."""

import random
from collections import Counter

from tests.schedules.timeline import Process, Timeline

REDIS, CENTER = "redis", "center"
EDGES = {"e1": 2, "e2": 1}
"""The number of servers of each edge."""
EXCLUSIVE_EDGE = "e2"
INSIDER, OUTSIDER = "192.0.2.1", "198.51.100.1"
"""In a cluster with zones, the addresses of the viewers in that edge's zone and in the other."""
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
        self.is_stormy, self.is_settled, self.is_over = True, False, False
        self.bad_luck = self.random.choice((0.3, 1, 3))
        """The factor by which this schedule multiplies the chance of each small mishap."""
        self.purged: dict[str, int] = {}
        """The first generation of each content that no answered purge has covered."""
        self.amnesties = 0
        """How often the purges so far have been excused. See `forgive_purges`."""
        self._cut: dict[tuple[str, str], float] = {}
        self._slow: dict[str, tuple[float, float]] = {}

    def note(self, text: str, *details: object) -> None:
        if self.trace is not None:
            who = self.timeline.running.name or "*"
            self.trace.append(f"{self.timeline.now:7.3f}  {who:<7}{text % details}")

    def fail(self, invariant: str, details: str) -> None:
        """End the schedule. The Violation is raised outside all services, so none can catch it."""

        def end() -> None:
            if not self.is_over:
                raise Violation(invariant, details)

        self.timeline.outside.call_soon(end)

    def spawn(self, name: str, least_timer_seconds: float = 0) -> Process:
        return Process(self.timeline, name, self.random.uniform(100, 10_000), least_timer_seconds)

    def happens(self, chance: float) -> bool:
        """Draw whether a small mishap happens. None does after the storm."""
        return self.is_stormy and self.random.random() < chance * self.bad_luck

    def cut(self, one: str, other: str, seconds: float) -> None:
        """Cut the network between two machines. A machine that is cut from itself is down."""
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

    def delay(self, *ends: str) -> float:
        """Draw the delay of a message between these machines. Most are quick, and a few late."""
        draw = self.random.random()
        for name in ends if self._slow else ():
            if (slow := self._slow.get(name)) and slow[1] > self.timeline.now:
                return draw * slow[0]
        return 0.002 + (0.02 * draw if draw < 0.9 or not self.is_stormy else 6 * (draw - 0.9))

    def forgive_purges(self) -> None:
        """Excuse the purges so far, since Redis has lost writes whose writer no longer leads."""
        self.note("the purges so far may be lost")
        self.purged.clear()
        self.amnesties += 1
