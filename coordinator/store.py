"""A region's state in Redis, under `edgecdn:REGION:`.

format      the version of this layout
lock        the coordinator that leads the region; it expires unless renewed
lrl         sorted set of content ids, scored by the sequence number of their last loss
losses      hash of content id to its number of losses
placement   hash of server name to a JSON list of content ids
policy      hash with the policy in force and the scenario's own, as JSON
counters    JSON
revision    the number of writes, by which a leader sees that some are missing; may be absent
"""

import json
import math
import secrets
import time
from dataclasses import dataclass, field
from typing import Any

from pydantic import TypeAdapter
from redis.exceptions import WatchError

from cdn_core.errors import InputError
from cdn_core.scenario.policy import Policy
from coordinator.counters import Counters
from coordinator.redis_client import RedisClient

FORMAT = 1
LOCK_SECONDS = 2.5

_LOCK_MS = int(LOCK_SECONDS * 1000)
_COUNTERS = TypeAdapter(Counters)
_STATE = ("format", "lrl", "losses", "placement", "policy", "counters")
# It tries a write first, so that a standby too learns of a Redis that takes none.
_TAKE = """
if redis.call('set', KEYS[1], ARGV[1], 'nx', 'px', ARGV[2]) then return 1 end
if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('pexpire', KEYS[1], ARGV[2]) end"""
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
    """Any call may raise RedisProblem."""

    def __init__(self, url: str, region: str) -> None:
        self.client = RedisClient(url)
        self.holder = secrets.token_hex(8)
        self._prefix = f"edgecdn:{region}:"
        self._lock = self._prefix + "lock"
        self._locked_at = -math.inf
        self._left_behind = 0, 0
        """The number of keys and the revision, after the last write."""

    @property
    def lock_age(self) -> float:
        """Seconds since the lock was last known to be this coordinator's."""
        return time.monotonic() - self._locked_at

    async def has_state(self) -> bool:
        async with self.client.asking() as redis:
            version = await redis.get(self._prefix + "format")
        if version not in (None, str(FORMAT)):
            raise InputError(f"Redis holds state of format {version}; upgrade edgecdn to open it")
        return version is not None

    async def lock(self) -> bool:
        """Take or renew the lock. False if another holds it."""
        asked_at = time.monotonic()
        async with self.client.asking() as redis:
            if not await redis.eval(_TAKE, 1, self._lock, self.holder, _LOCK_MS):
                return False
        self._locked_at = asked_at
        return True

    async def unlock(self) -> None:
        async with self.client.asking() as redis:
            await redis.eval(_GIVE_UP, 1, self._lock, self.holder)

    async def load(self) -> Snapshot:
        key = self._prefix
        async with self.client.asking() as redis, redis.pipeline() as batch:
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
        key, asked_at = self._prefix, time.monotonic()
        state = [key + name for name in _STATE]
        async with self.client.asking() as redis, redis.pipeline() as batch:
            await batch.watch(self._lock)
            holder, version = await batch.mget(self._lock, key + "format")
            if holder not in (None, self.holder):
                raise LockLostError
            if not whole and (holder is None or version is None):
                raise StateLostError
            batch.multi()
            batch.exists(*state)
            batch.set(self._lock, self.holder, px=_LOCK_MS)
            if whole:
                batch.unlink(key + "lrl", key + "losses", key + "placement")
                batch.set(key + "format", FORMAT)
            self._queue_writes(batch, snapshot)
            batch.exists(*state).incr(key + "revision")
            try:
                keys_found, *_, keys_left, revision = await batch.execute()
            except WatchError:
                raise StateLostError from None
        # Eviction takes single keys, and a promoted replica may lack the last writes.
        was_intact = (keys_found, revision - 1) == self._left_behind
        self._locked_at, self._left_behind = asked_at, (keys_left, revision)
        if not (whole or was_intact):
            raise StateLostError

    async def lrl_page(self, offset: int, limit: int) -> tuple[int, list[tuple[str, float]]]:
        key = self._prefix + "lrl"
        async with self.client.asking() as redis, redis.pipeline() as batch:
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
