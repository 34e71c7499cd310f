"""The faults that a schedule chooses from. Each draws its own victim and its own length."""

from collections.abc import Callable

from tests.schedules.cluster import POLICIES, Cluster
from tests.schedules.coordinator_machine import CoordinatorMachine
from tests.schedules.edge_machine import EdgeMachine
from tests.schedules.redis_model import Keys
from tests.schedules.timeline import Process
from tests.schedules.world import CENTER, REDIS


class Faults:
    """Faults of the network last until the storm is over, and all others are over by `end`."""

    def __init__(self, cluster: Cluster, end: float) -> None:
        self._cluster, self._world, self._end = cluster, cluster.world, end
        self._random = cluster.world.random

    def break_link(self) -> None:
        if link := (edge := self._edge()).client.link:
            self._world.note("the link of %s breaks", edge.name)
            link.sever()

    def delay_link(self) -> None:
        self._slow_down(self._edge().name)

    def restart_edge(self) -> None:
        edge, is_wiped = self._edge(), self._random.random() < 0.3
        self._world.note("%s is killed%s", edge.name, ", and loses its disk" * is_wiped)
        edge.kill()
        if is_wiped:
            edge.disk.clear()
        self._world.after(self._seconds(1), edge.start)

    def freeze_edge(self) -> None:
        self._freeze(self._edge().process)

    def damage_replicas(self) -> None:
        self._world.note("the replicas of %s are damaged", (edge := self._edge()).name)
        for file in edge.content_files():
            file.damaged_at = self._random.randrange(len(file.data) or 1)

    def change_content(self) -> None:
        name = self._random.choice(list(self._cluster.files.bodies))
        self._world.note("%s changes at its source", name)
        self._cluster.files.change(name)
        self._cluster.center.notice_changes()

    def change_policy(self) -> None:
        if (leader := self._leader()).region is not None:
            self._world.note("the policy becomes %s", name := self._random.choice(list(POLICIES)))
            leader.process.start(leader.coordinator.leadership.term.change_policy(POLICIES[name]))

    def purge(self) -> None:
        if self._cluster.has_origin and (leader := self._leader()).region is not None:
            names = list(self._cluster.files.bodies)
            self._cluster.purge(leader, self._random.choice((names, names[:2], names[:1])))

    def stop_redis(self) -> None:
        self._cut(REDIS, REDIS, 2)

    def delay_redis(self) -> None:
        self._slow_down(REDIS)

    def empty_redis(self) -> None:
        self._world.note("Redis restarts empty")
        self._cluster.redis.replace_by(Keys(self._world.timeline))

    def promote_lagging_replica(self) -> None:
        def promote(keys: Keys) -> None:
            self._world.note("Redis is replaced by a replica that lagged")
            self._cluster.redis.replace_by(keys)

        self._world.after(self._seconds(2), promote, self._cluster.redis.keys.copy())

    def restart_center(self) -> None:
        self._cut(CENTER, CENTER, 1)
        self._cluster.center.restart()

    def delay_center(self) -> None:
        self._slow_down(CENTER)

    def kill_leader(self) -> None:
        self._world.note("%s is killed", (leader := self._leader()).name)
        leader.kill()
        self._world.after(self._seconds(4), leader.start)

    def stop_leader(self) -> None:
        if (leader := self._leader()).region is not None:
            self._world.note("%s gets SIGTERM", leader.name)
            leader.process.start(leader.stop())

    def freeze_leader(self) -> None:
        self._freeze(self._leader().process, 12)

    def cut_off_leader(self) -> None:
        """Cut the leader off from Redis, and perhaps from more. It goes on as if it still led."""
        leader, seconds = self._leader(), self._random.uniform(0, 30)
        others = [name for name in (CENTER, *self._cluster.edges) if self._random.random() < 0.6]
        self._world.note("%s is cut off from %s for %.1f s", leader.name, [REDIS, *others], seconds)
        for other in (REDIS, *others):
            self._world.cut(leader.name, other, seconds)
        if self._random.random() < 0.25:
            self.cut_off_center()

    def cut_off_center(self) -> None:
        self._cut(self._random.choice(self._cluster.coordinators).name, CENTER, 30)

    def _edge(self) -> EdgeMachine:
        return self._random.choice(list(self._cluster.edges.values()))

    def _leader(self) -> CoordinatorMachine:
        """Draw a leader. If there are two, this is mostly the one that has the lock."""
        leaders = self._cluster.leaders or self._cluster.coordinators[:1]
        if len(leaders) > 1 and self._random.random() < 0.8:
            return min(leaders, key=lambda leader: leader.coordinator.store.lock_age)
        return self._random.choice(leaders)

    def _seconds(self, most: float) -> float:
        return max(min(most * self._random.random(), self._end - self._world.timeline.now), 0)

    def _cut(self, one: str, other: str, most: float) -> None:
        seconds = self._random.uniform(0, most)
        state = "down" if one == other else f"cut off from {other}"
        self._world.note("%s is %s for %.1f s", one, state, seconds)
        self._world.cut(one, other, seconds)

    def _slow_down(self, name: str) -> None:
        by, seconds = self._random.choice((0.5, 3)), self._seconds(2)
        self._world.note("the messages of %s are up to %g s late for %.1f s", name, by, seconds)
        self._world.slow_down(name, by, seconds)

    def _freeze(self, process: Process, most: float = 3) -> None:
        if process.is_alive:
            self._world.note(
                "%s is frozen for %.1f s", process.name, seconds := self._seconds(most)
            )
            process.frozen_until = max(process.frozen_until, self._world.timeline.now + seconds)


Fault = Callable[[Faults], None]

SMALL: list[Fault] = [
    Faults.break_link,
    Faults.delay_link,
    Faults.restart_edge,
    Faults.freeze_edge,
    Faults.damage_replicas,
    Faults.change_content,
    Faults.change_policy,
    Faults.stop_redis,
    Faults.delay_redis,
    Faults.empty_redis,
    Faults.promote_lagging_replica,
    Faults.restart_center,
    Faults.delay_center,
]
OF_LEADERS: list[Fault] = [
    Faults.kill_leader,
    Faults.stop_leader,
    Faults.freeze_leader,
    Faults.cut_off_leader,
    Faults.cut_off_leader,
    Faults.cut_off_center,
]
