"""One schedule: a storm of faults and viewers, then calm, then viewers who must find their content.

Its seed decides everything. It fails by breaking one of these invariants:

    storage    no server is ordered to hold more than it has room for, or keeps what is not booked
    streams    no good ticket finds every stream of its server busy
    content    once all has settled, no viewer is sent to a server that lacks the content
    purge      no request that is made after a purge has answered gets the old bytes
    settling   all does settle: one leader has every edge, and no stream or move is left over
    error      the coordinator raises nothing, and turns no honest edge away
"""

import contextlib
import logging
import traceback
from collections import Counter
from collections.abc import Iterator
from random import Random
from typing import NamedTuple

from cdn_core import clock
from tests.schedules.cluster import KINDS, POLICIES, Cluster, scenario_of
from tests.schedules.faults import OF_LEADERS, SMALL, Faults
from tests.schedules.host import simulated_surroundings
from tests.schedules.world import Violation, World

_LONG_SHARE = 0.12
"""Of the schedules. These have two coordinators and last several locks, so they cost the most."""
_PUNCTUAL_SHARE = 0.02
"""Of the schedules. In the others the coordinators' timers are late, which spares idle turns."""
_PURGING_SHARE = 0.3
"""Of the short ones, which a purge makes twice as long."""
_SETTLING_SECONDS = 30


class Setting(NamedTuple):
    kind: str
    policy: str
    is_long: bool
    pace: float

    @classmethod
    def of(cls, seed: int) -> "Setting":
        random = Random(f"setting {seed}")
        kind, policy = random.choice(list(KINDS)), random.choice(list(POLICIES))
        pace = 0 if random.random() < _PUNCTUAL_SHARE else random.uniform(0.8, 1.2)
        return cls(kind, policy, random.random() < _LONG_SHARE, pace)


class Outcome(NamedTuple):
    seed: int
    violation: Violation | None
    reached: Counter[str]

    def __str__(self) -> str:
        replay = f"python -m benchmarks.schedules --replay {self.seed}"
        return f"seed {self.seed} broke {self.violation}\n  replay it with: {replay}"


def run(seed: int, trace: list[str] | None = None) -> Outcome:
    world, (kind, policy, is_long, pace) = World(seed, trace), Setting.of(seed)
    world.note("%s under %s", kind, policy)
    world.reached.update((kind, policy))
    scenario = scenario_of(kind, policy).model_copy(update={"seed": seed})
    try:
        with running(Cluster(world, scenario, pace)) as cluster:
            _storm(cluster, is_long)
            settle(cluster)
            _ask_again(cluster)
    except Violation as violation:
        return Outcome(seed, violation, world.reached)
    except Exception as error:
        world.note("%s", traceback.format_exc())
        return Outcome(seed, Violation("error", repr(error)), world.reached)
    return Outcome(seed, None, world.reached)


@contextlib.contextmanager
def running(cluster: Cluster) -> Iterator[Cluster]:
    world, timeline = cluster.world, cluster.world.timeline
    with (
        clock.replaced(timeline.monotonic, timeline.wall),
        simulated_surroundings(world, cluster.redis, cluster.center),
        _logging_to(world),
    ):
        try:
            cluster.hosts[0].start()
            yield cluster
        finally:
            world.trace = None
            for part in (*cluster.hosts, *cluster.edges.values(), cluster.center):
                part.process.kill()
            timeline.run_for(0)


def settle(cluster: Cluster) -> None:
    world = cluster.world
    world.calm_down()
    deadline = world.timeline.now + _SETTLING_SECONDS
    while not cluster.is_at_rest():
        if not any(host.process.is_alive for host in cluster.hosts):
            cluster.hosts[0].start()
        if world.timeline.now > deadline:
            raise Violation("settling", f"no rest {_SETTLING_SECONDS} s after the last fault")
        world.timeline.run_for(0.2)
    cluster.check_books()


def _storm(cluster: Cluster, is_long: bool) -> None:
    world, random = cluster.world, cluster.world.random
    upheaval = random.uniform(0.8, 6)
    end = upheaval + random.uniform(2, 8) if is_long else random.uniform(1.2, 2.2)
    faults, names = Faults(cluster, end), list(cluster.center.generations)
    for fault in random.choices(SMALL, k=random.randint(1, 4)):
        world.after(random.uniform(0.2, end), fault, faults)
    if is_long:
        world.after(upheaval * random.random(), cluster.hosts[1].start)
        if random.random() < 0.5:
            world.after(random.uniform(0.8, min(upheaval, 3)), faults.purge)
        world.after(upheaval, random.choice(OF_LEADERS), faults)
        world.after(min(upheaval + random.uniform(3.5, 5), end), faults.purge)
        for fault in random.choices(OF_LEADERS, k=random.randint(0, 2)):
            world.after(random.uniform(upheaval, end), fault, faults)
    elif random.random() < _PURGING_SHARE:
        world.after(random.uniform(0.2, end), faults.purge)
    for crowd in range(3):
        began = random.uniform(0.3, end - 0.3 if crowd else 0.6)
        for name in random.choices(names, range(len(names), 0, -1), k=random.randint(3, 8)):
            world.after(began + 0.3 * random.random(), cluster.view, name)
    world.timeline.run_for(end + 1e-6)
    while cluster.purges_under_way:  # It is when one answers that a deposed leader matters.
        world.timeline.run_for(0.25)
    world.note("the storm is over")


def _ask_again(cluster: Cluster) -> None:
    """For what is said to be stored, and for what was purged and is known again."""
    world, region = cluster.world, cluster.leaders[0].region
    world.note("all has settled")
    world.is_settled = True
    for name, entry in sorted(region.entries.by_id.items(), key=lambda _: world.random.random()):
        if region.engine.holding(entry.number) or name in world.purged:
            cluster.view(name)
    world.timeline.run_for(0.05)


@contextlib.contextmanager
def _logging_to(world: World) -> Iterator[None]:
    """The coordinators' log goes into the trace, if there is one, and nowhere else."""

    def divert(record: logging.LogRecord) -> None:
        world.note("logs: %s %s", record.getMessage(), getattr(record, "node", ""))

    logger, handler = logging.getLogger("coordinator"), logging.Handler()
    before, handler.emit = (logger.level, logger.propagate), divert
    logger.addHandler(handler)
    logger.setLevel(logging.CRITICAL if world.trace is None else logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(before[0])
        logger.propagate = before[1]
