"""One schedule: a storm of faults and viewers, then calm, then viewers who must find their content.

The seed decides everything. A schedule fails by breaking one of these invariants:

    storage    No server is ordered to hold more than it has room for, or keeps what its leader
               has no record of.
    streams    No good ticket finds every stream of its server busy, and every stream is freed.
    content    Once all has settled, no viewer is sent to a server that lacks the content, and
               every viewer gets its whole body.
    bytes      All that a viewer gets in one response belongs to one version of the content.
    purge      No request that is made after a purge has been answered gets the old bytes.
    redirects  No viewer sees the same URL twice, or is redirected more than twice.
    zones      An exclusive zone's edge sends no content to an outsider, and every viewer's bytes
               are counted for its zone.
    settling   All does settle: one leader has every edge, and no stream or copy is left over.
    error      No service raises or logs an error, and no honest edge is turned away.
"""

import contextlib
import logging
import secrets
import traceback
from collections import Counter
from collections.abc import Iterator
from random import Random
from typing import NamedTuple
from unittest import mock

from cdn_core import clock
from cdn_core.scenario import schema
from cdn_core.scenario.schema import Scenario
from tests.schedules.cluster import KINDS, POLICIES, SLICE_BYTES, Cluster, scenario_of
from tests.schedules.coordinator_machine import coordinators_without_threads
from tests.schedules.faults import OF_LEADERS, SMALL, Faults
from tests.schedules.lead_observers import leads_observed
from tests.schedules.memory_disk import disks_in_memory
from tests.schedules.observers import edges_observed
from tests.schedules.redis_model import Redis
from tests.schedules.world import Violation, World

_LONG_SHARE = 0.12
"""The share of schedules that have two coordinators and outlast a lock. They cost the most."""
_PUNCTUAL_SHARE = 0.02
"""The share of schedules in which the coordinators' timers are never late, at the cost of turns."""
_PURGING_SHARE = 0.3
"""The share of short schedules that have a purge, which makes them twice as long."""
_SETTLING_SECONDS = 30
_SERVICES = "cdn_core", "coordinator", "data_center", "edge_server"


class Setting(NamedTuple):
    kind: str
    policy: str
    is_long: bool
    lateness: float
    """The least time that a coordinator's timer takes, in seconds."""

    @classmethod
    def of(cls, seed: int) -> "Setting":
        random = Random(f"setting {seed}")
        kind, policy = random.choice(list(KINDS)), random.choice(list(POLICIES))
        lateness = 0 if random.random() < _PUNCTUAL_SHARE else random.uniform(0.8, 1.2)
        return cls(kind, policy, random.random() < _LONG_SHARE, lateness)


class Outcome(NamedTuple):
    seed: int
    violation: Violation | None
    reached: Counter[str]

    def __str__(self) -> str:
        replay = f"python -m benchmarks.schedules --replay {self.seed}"
        return f"seed {self.seed} broke {self.violation}\n  replay it with: {replay}"


def run(seed: int, trace: list[str] | None = None) -> Outcome:
    world, (kind, policy, is_long, lateness) = World(seed, trace), Setting.of(seed)
    world.note("%s under %s", kind, policy)
    world.reached.update((kind, policy))
    scenario = scenario_of(kind, policy).model_copy(update={"seed": seed})
    try:
        with running(world, scenario, lateness) as cluster:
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
def running(world: World, scenario: Scenario, lateness: float) -> Iterator[Cluster]:
    """Start a cluster, with everything that it would take from the real world replaced."""
    timeline, redis, names = world.timeline, Redis(world), Random(scenario.seed)
    with (
        clock.replaced(timeline.monotonic, timeline.wall),
        mock.patch.object(secrets, "token_hex", lambda size: names.randbytes(size).hex()),
        mock.patch.object(schema, "MIN_SLICE_SIZE", SLICE_BYTES),  # A leader checks it again.
        coordinators_without_threads(redis),
        disks_in_memory(world),
        edges_observed(world),
        leads_observed(world),
        _logging_to(world),
    ):
        cluster = Cluster(world, redis, scenario, lateness)
        try:
            cluster.start()
            yield cluster
        finally:
            world.trace, world.is_over = None, True
            cluster.kill()
            timeline.run_for(0)


def settle(cluster: Cluster) -> None:
    """End the storm, wait for the cluster to come to rest, and check the leader's records."""
    world = cluster.world
    world.calm_down()
    deadline = world.timeline.now + _SETTLING_SECONDS
    while not cluster.stays_at_rest():
        if not any(machine.process.is_alive for machine in cluster.coordinators):
            cluster.coordinators[0].start()
        if world.timeline.now > deadline:
            raise Violation("settling", f"no rest {_SETTLING_SECONDS} s after the last fault")
        world.timeline.run_for(0.2)
    cluster.check_records()


def _storm(cluster: Cluster, is_long: bool) -> None:
    world, random = cluster.world, cluster.world.random
    upheaval = random.uniform(0.8, 6)
    end = upheaval + random.uniform(2, 8) if is_long else random.uniform(1.2, 2.2)
    if is_cut := cluster.files.slice_size == SLICE_BYTES:
        end = max(end, random.uniform(3, 5))  # Each slice takes a route, so responses are slow.
    faults, names = Faults(cluster, end), list(cluster.files.bodies)
    for fault in random.choices(SMALL, k=random.randint(1, 4)):
        world.after(random.uniform(0.2, end), fault, faults)
    if is_long:
        world.after(upheaval * random.random(), cluster.coordinators[1].start)
        if random.random() < 0.5:
            world.after(random.uniform(0.8, min(upheaval, 3)), faults.purge)
        for earlier in (0.1, 0.2):  # These responses are under way when the leader fails.
            world.after(upheaval - earlier, cluster.view, random.choice(names))
        world.after(upheaval, random.choice(OF_LEADERS), faults)
        # A standby has taken over by then, and a deposed leader may not have noticed yet.
        takeover = min(upheaval + random.uniform(3.5, 5), end)
        world.after(takeover, cluster.view, random.choice(names))
        world.after(takeover, faults.purge)
        for fault in random.choices(OF_LEADERS, k=random.randint(0, 2)):
            world.after(random.uniform(upheaval, end), fault, faults)
    elif random.random() < _PURGING_SHARE:
        world.after(random.uniform(0.2, end), faults.purge)
    # The first crowd leaves replicas and versions behind, for the faults to act on.
    first = max(upheaval - 1, 0.3) if is_long else 0.3
    for crowd in range(3 + is_cut):
        began = random.uniform(0.3, end - 0.3) if crowd else first + 0.3 * random.random()
        wanted = random.choices(names, range(len(names), 0, -1), k=random.randint(3, 8))
        is_live_event = crowd == 2 and random.random() < 0.5
        for name in wanted[:1] * len(wanted) if is_live_event else wanted:
            habits = cluster.viewers.draw_habits()
            world.after(began + 0.3 * random.random(), cluster.view, name, None, habits)
    world.timeline.run_for(end + 1e-6)
    while cluster.purges_under_way:  # A deposed leader matters most when a purge is answered.
        world.timeline.run_for(0.25)
    world.note("the storm is over")


def _ask_again(cluster: Cluster) -> None:
    """Ask for each content that is said to be stored, or that was purged and is known again."""
    world, region = cluster.world, cluster.leaders[0].region
    world.note("all has settled")
    world.is_settled = True
    held = (each for each in region.catalog.by_number if region.engine.holding(each.number))
    stored = {(each.whole or each).content.id for each in held}
    for name in sorted(region.catalog.by_id, key=lambda _: world.random.random()):
        if name in stored or name in world.purged:
            cluster.view(name)
    while cluster.viewers.under_way:
        world.timeline.run_for(0.05)


@contextlib.contextmanager
def _logging_to(world: World) -> Iterator[None]:
    """Send the services' logs to the trace and nowhere else. A logged error ends the schedule."""

    def divert(record: logging.LogRecord) -> None:
        details = [getattr(record, name) for name in ("node", "id", "why") if hasattr(record, name)]
        world.note("logs: %s %s", record.getMessage(), details)
        if record.levelno >= logging.ERROR and world.timeline.running.is_alive:
            world.note("%s", handler.format(record))
            world.fail(
                "error", f"{record.getMessage()}: {record.exc_info and record.exc_info[1]!r}"
            )

    handler = logging.Handler()
    handler.emit = divert
    with contextlib.ExitStack() as undoing:
        for logger in map(logging.getLogger, _SERVICES):
            undoing.enter_context(mock.patch.multiple(logger, handlers=[handler], propagate=False))
            undoing.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR if world.trace is None else logging.INFO)
        yield
