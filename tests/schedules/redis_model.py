"""The commands of Redis that the store uses, behind the interface of redis-py."""

import functools
from collections.abc import Callable
from typing import Any, Self

from redis.exceptions import WatchError

from coordinator.state import region_store
from tests.schedules.timeline import Process, Timeline, settle
from tests.schedules.world import REDIS, World

_PATIENCE_SECONDS = 1.5
_INSTANT_SECONDS = 0.019
"""A quicker request is answered with nothing happening meanwhile, which is cheapest to play."""


class Keys:
    """The data of one server, with a method for each command."""

    def __init__(self, timeline: Timeline) -> None:
        self.values: dict[str, Any] = {}
        self.expiries: dict[str, float] = {}
        self.writes: dict[str, int] = {}
        """How often each string has been written. The store watches no other kind of key."""
        self._timeline = timeline

    def copy(self) -> "Keys":
        copy = Keys(self._timeline)
        copy.values = {k: v.copy() if isinstance(v, dict) else v for k, v in self.values.items()}
        copy.expiries = self.expiries.copy()
        return copy

    def info(self) -> dict[str, Any]:
        return {}

    def get(self, key: str) -> Any:
        if key in self.expiries and self.expiries[key] <= self._timeline.now:
            self.unlink(key)
        return self.values.get(key)

    def mget(self, *keys: str) -> list[Any]:
        return [self.get(key) for key in keys]

    def set(self, key: str, value: Any, px: int | None = None) -> bool:
        self.values[key] = value.decode() if isinstance(value, bytes) else str(value)
        self.writes[key] = self.writes.get(key, 0) + 1
        if px:
            self.expiries[key] = self._timeline.now + px / 1000
        return True

    def incr(self, key: str) -> int:
        self.set(key, count := int(self.values.get(key, 0)) + 1)
        return count

    def exists(self, *keys: str) -> int:
        return len(self.values.keys() & keys)

    def unlink(self, *keys: str) -> None:
        for key in keys:
            self.expiries.pop(key, None)
            if self.values.pop(key, None) is not None:
                self.writes[key] = self.writes.get(key, 0) + 1

    def eval(self, script: str, count: int, lock: str, holder: str, px: int = 0) -> int | None:
        is_free_or_own = self.get(lock) in (None, holder)
        if script == region_store._RELEASE_LOCK:
            return self.unlink(lock) if is_free_or_own else None
        assert script == region_store._TAKE_LOCK
        return int(self.set(lock, holder, px)) if is_free_or_own else None

    def hset(self, key: str, mapping: dict[str, Any]) -> None:
        self.values.setdefault(key, {}).update({k: str(v) for k, v in mapping.items()})

    def hgetall(self, key: str) -> dict[str, str]:
        return dict(self.values.get(key, {}))

    def hmget(self, key: str, names: list[str]) -> list[str | None]:
        return [self.values.get(key, {}).get(name) for name in names]

    def hscan(self, key: str, cursor: int, count: int) -> tuple[int, dict[str, str]]:
        return 0, self.hgetall(key)

    def hdel(self, key: str, *names: str) -> None:
        members = self.values.get(key, {})
        for name in names:
            members.pop(name, None)
        if not members:
            self.values.pop(key, None)

    zrem = hdel

    def zadd(self, key: str, scores: dict[str, float]) -> None:
        self.values.setdefault(key, {}).update(scores)

    def zrange(self, key: str, first: int, last: int, withscores: bool) -> list[tuple[str, float]]:
        ranked = sorted(self.values.get(key, {}).items(), key=lambda item: item[::-1])
        return ranked[first : last + 1]

    def zrangebylex(self, key: str, low: str, high: str) -> list[str]:
        assert low[0] + high[0] == "[("
        return sorted(name for name in self.values.get(key, ()) if low[1:] <= name < high[1:])

    def zlexcount(self, key: str, low: str, high: str) -> int:
        return len(self.zrangebylex(key, low, high))

    def zremrangebylex(self, key: str, low: str, high: str) -> None:
        self.zrem(key, *self.zrangebylex(key, low, high))


class Redis:
    def __init__(self, world: World) -> None:
        self.world, self.process = world, world.spawn(REDIS)
        self.keys = Keys(world.timeline)
        self._writer: Client | None = None
        self._has_lost_writes = False

    def replace_by(self, keys: Keys) -> None:
        self.keys, self._has_lost_writes = keys, True

    def note_command(self, client: "Client", name: str, outcome: Any) -> None:
        """Excuse the purges if a new term is about to build on data that has lost writes."""
        is_takeover = name == "hscan" or (name == "eval" and outcome and client is not self._writer)
        if self._has_lost_writes and is_takeover:
            self.world.forgive_purges()

    def note_save(self, client: "Client", is_whole: bool) -> None:
        if self._has_lost_writes and client is not self._writer:
            self.world.forgive_purges()
        self._writer = client
        self._has_lost_writes &= not is_whole


class Client:
    """A client with the interface of redis-py's, which also serves as its pool of connections."""

    max_connections = 32

    def __init__(self, server: Redis, process: Process) -> None:
        self.server, self.connection_pool, self._process = server, self, process

    def __getattr__(self, name: str) -> Any:
        getattr(Keys, name)
        setattr(self, name, command := functools.partial(self._command, name))
        return command

    def pipeline(self, transaction: bool = True) -> "Pipeline":
        return Pipeline(self)

    async def ask(self, work: Callable[[], Any]) -> Any:
        """Have the server do some work. The request or its answer may be lost, or be too late."""
        world, caller = self.server.world, self._process
        if not caller.is_alive:
            raise ConnectionError
        there, is_open = world.delay(REDIS), world.connects(caller.name, REDIS)
        if is_open and there < _INSTANT_SECONDS:
            return work()
        if not is_open and world.random.random() < 0.5:
            raise ConnectionError
        future = caller.create_future()

        def arrive() -> None:
            outcome = work()
            if world.connects(caller.name, REDIS):
                caller.after(world.delay(REDIS), settle, future, outcome)

        if is_open:
            self.server.process.after(there, arrive)
        timer = caller.after(_PATIENCE_SECONDS, settle, future, TimeoutError())
        try:
            return await future
        finally:
            timer.cancel()

    def make_connection(self) -> None:
        pass

    async def disconnect(self, inuse_connections: bool = True) -> None:
        pass

    aclose = disconnect

    def _command(self, name: str, *arguments: Any, **options: Any) -> Any:
        def work() -> Any:
            outcome = getattr(self.server.keys, name)(*arguments, **options)
            self.server.note_command(self, name, outcome)
            return outcome

        return self.ask(work)


class Pipeline:
    def __init__(self, client: Client) -> None:
        self._client, self._server = client, client.server
        self._queued: list[tuple[Any, tuple[Any, ...], dict[str, Any]]] = []
        self._watched: tuple[str, object] | None = None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        pass

    async def watch(self, key: str) -> None:
        self._watched = key, await self._client.ask(lambda: self._mark_of(key))

    def mget(self, *keys: str) -> Any:
        return self._client.mget(*keys)

    def multi(self) -> None:
        pass

    async def execute(self) -> list[Any]:
        if (outcomes := await self._client.ask(self._execute)) is None:
            raise WatchError
        return list(outcomes)

    def _mark_of(self, key: str) -> object:
        keys = self._server.keys
        return keys, keys.get(key), keys.writes.get(key)

    def _execute(self) -> list[Any] | None:
        if self._watched:
            if self._mark_of(self._watched[0]) != self._watched[1]:
                return None
            is_whole = any(
                arguments[0].endswith(":format") and command is Keys.set
                for command, arguments, _ in self._queued
            )
            self._server.note_save(self._client, is_whole)
        keys = self._server.keys
        return [
            command(keys, *arguments, **options) for command, arguments, options in self._queued
        ]


def _queueing(command: Any) -> Any:
    def queue(self: Pipeline, *arguments: Any, **options: Any) -> Pipeline:
        self._queued.append((command, arguments, options))
        return self

    return queue


for _name, _command in vars(Keys).items():
    if callable(_command) and not hasattr(Pipeline, _name):
        setattr(Pipeline, _name, _queueing(_command))
