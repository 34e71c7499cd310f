"""A region's state in Redis, under `edgecdn:REGION:`.

format      the version of this layout
lock        the coordinator that leads the region; it expires unless renewed
lrl         sorted set of content ids, scored by the sequence number of their last loss
losses      hash of content id to its number of losses
placement   hash of server name to a JSON list of content ids
policy      hash with the policy in force and the scenario's own, as JSON
counters    JSON
"""

import json
import secrets
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import urlsplit

from pydantic import TypeAdapter
from redis.asyncio import Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import WatchError

from cdn_core.errors import InputError
from cdn_core.scenario.policy import Policy
from coordinator.counters import Counters

FORMAT = 1
LOCK_SECONDS = 2.5

_LOCK_MS = int(LOCK_SECONDS * 1000)
_COUNTERS = TypeAdapter(Counters)
_TAKE = """
if (redis.call('get', KEYS[1]) or ARGV[1]) == ARGV[1] then
    return redis.call('set', KEYS[1], ARGV[1], 'px', ARGV[2])
end"""
_GIVE_UP = "if redis.call('get', KEYS[1]) == ARGV[1] then redis.call('del', KEYS[1]) end"


class LockLostError(Exception):
    """Another coordinator leads the region."""


class StateLostError(Exception):
    """Redis no longer has what was last written, so an update of it would not be whole."""


@dataclass
class Snapshot:
    policy: Policy | None = None
    configured_policy: Policy | None = None
    counters: Counters = field(default_factory=Counters)
    lrl: dict[str, int] = field(default_factory=dict)
    losses: dict[str, int] = field(default_factory=dict)
    placement: dict[str, list[str]] = field(default_factory=dict)
    forgotten: list[str] = field(default_factory=list)


class Store:
    def __init__(self, url: str, region: str) -> None:
        try:
            self._redis: Any = Redis.from_url(
                url,
                decode_responses=True,
                socket_timeout=1.5,
                socket_connect_timeout=1,
                retry=Retry(NoBackoff(), 0),
            )
        except ValueError:
            raise InputError("--redis: expected a URL like redis://host:6379") from None
        parts = urlsplit(url)
        self.address = parts.netloc.rpartition("@")[2] or parts.path
        self._prefix = f"edgecdn:{region}:"
        self._lock, self._holder = self._prefix + "lock", secrets.token_hex(8)

    async def close(self) -> None:
        await self._redis.aclose()

    async def has_state(self) -> bool:
        version = await self._redis.get(self._prefix + "format")
        if version not in (None, str(FORMAT)):
            raise InputError(f"Redis holds state of format {version}; upgrade edgecdn to open it")
        return version is not None

    async def lock(self) -> bool:
        """Take or renew the lock. False if another holds it."""
        return bool(await self._redis.eval(_TAKE, 1, self._lock, self._holder, _LOCK_MS))

    async def unlock(self) -> None:
        await self._redis.eval(_GIVE_UP, 1, self._lock, self._holder)

    async def load(self) -> Snapshot:
        key = self._prefix
        async with self._redis.pipeline() as batch:
            batch.zrange(key + "lrl", 0, -1, withscores=True).get(key + "counters")
            batch.hgetall(key + "losses").hgetall(key + "placement").hgetall(key + "policy")
            lrl, counters, losses, placement, policy = await batch.execute()
        try:
            policies = {name: Policy.model_validate_json(text) for name, text in policy.items()}
            return Snapshot(
                policy=policies.get("in_force"),
                configured_policy=policies.get("configured"),
                counters=_COUNTERS.validate_json(counters or "{}"),
                lrl={name: int(score) for name, score in lrl},
                losses={name: int(count) for name, count in losses.items()},
                placement={name: json.loads(ids) for name, ids in placement.items()},
            )
        except ValueError as error:
            raise InputError(f"the state under {key}* in Redis is damaged: {error}") from None

    async def save(self, snapshot: Snapshot, *, whole: bool) -> None:
        """Write in one transaction that also renews the lock, and fails if another has taken it."""
        key = self._prefix
        async with self._redis.pipeline() as batch:
            await batch.watch(self._lock)
            holder, version = await batch.mget(self._lock, key + "format")
            if holder not in (None, self._holder):
                raise LockLostError
            if not whole and (holder is None or version is None):
                raise StateLostError
            batch.multi()
            batch.set(self._lock, self._holder, px=_LOCK_MS)
            if whole:
                batch.unlink(key + "lrl", key + "losses", key + "placement")
                batch.set(key + "format", FORMAT)
            self._queue_writes(batch, snapshot)
            try:
                await batch.execute()
            except WatchError:
                raise StateLostError from None

    async def lrl_page(self, offset: int, limit: int) -> tuple[int, list[tuple[str, float]]]:
        key = self._prefix + "lrl"
        async with self._redis.pipeline() as batch:
            batch.zcard(key).zrange(key, offset, offset + limit - 1, withscores=True)
            total, items = await batch.execute()
        return total, items

    def _queue_writes(self, batch: Any, snapshot: Snapshot) -> None:
        key = self._prefix
        batch.set(key + "counters", _COUNTERS.dump_json(snapshot.counters))
        policies = {"in_force": snapshot.policy, "configured": snapshot.configured_policy}
        batch.hset(
            key + "policy", mapping={k: p.model_dump_json() for k, p in policies.items() if p}
        )
        if snapshot.lrl:
            batch.zadd(key + "lrl", snapshot.lrl)
        if losses := {name: count for name, count in snapshot.losses.items() if count}:
            batch.hset(key + "losses", mapping=losses)
        if snapshot.placement:
            inventories = {name: json.dumps(ids) for name, ids in snapshot.placement.items()}
            batch.hset(key + "placement", mapping=inventories)
        if snapshot.forgotten:
            batch.hdel(key + "placement", *snapshot.forgotten)
