"""A region's state in Redis, under `edgecdn:REGION:`.

format      the version of this layout
lock        the coordinator that leads the region; it expires unless renewed
lrl         sorted set of content ids, scored by the sequence number of their last loss
losses      hash of content id to its number of losses
servers     hash of server name to its class
replicas    sorted set of "SERVER ID", all scored 0, so that one server's are a range
contents    hash of id to JSON: the version of each of an origin's contents that an edge stores
slices      hash of slice id to "VERSION DIGEST", for each slice of those that an edge stores
pins        hash of content id to JSON, which has a format of its own: see `pins`
policy      hash with the policy in force and the scenario's own, as JSON
lessons     what the policy has learnt: a digest of its layout and version, a space, and base 64
lessons_by  hash of content id to base 64: the same for each content, in that layout
counters    JSON
zones       hash of a zone's or a flow's count to "BYTES UNSENT"; may be absent
catalog     the version of the catalog in force; may be absent
leader      JSON: the addresses at which a standby may reach the leader; it expires with the lock
writer      the holder that last wrote the state whole, and how often it has; may be absent
revision    the number of writes, by which a leader sees that some are missing; may be absent

Wherever a content's id stands, except in `contents` and `pins`, it may be a slice's. Format 2 had
no slices or pins, and is read as it is. Format 1 had, in place of `servers` and `replicas`, a hash
`placement` of server name to a JSON list of ids. The first coordinator that leads converts it.
"""

import contextlib
import itertools
import json
import math
import secrets
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, TypeAdapter
from redis.exceptions import WatchError

from cdn_core import clock
from cdn_core.errors import InputError
from cdn_core.scenario.policy import Policy
from coordinator.state.changes import Changes, Snapshot
from coordinator.state.counters import Counters
from coordinator.state.pages import Pages
from coordinator.state.redis_client import RedisClient

FORMAT = 3
LOCK_SECONDS = 2.5

_LOCK_MS = int(LOCK_SECONDS * 1000)
_COUNTERS = TypeAdapter(Counters)
_SAVED_APART = {"by_zone", "unsent_by_zone"}
_STATE = ("format", "lrl", "losses", "servers", "replicas", "policy", "counters", "zones", "pins")
_CATALOG = ("contents", "slices")
_CHECKPOINT = ("lessons", "lessons_by")
_PAGE = 5000
"""So many items are read in one command, during which Redis answers nobody else."""
# The script tries a write first, so that a standby also notices a Redis that takes no writes.
_TAKE_LOCK = """
if redis.call('set', KEYS[1], ARGV[1], 'nx', 'px', ARGV[2]) then return 1 end
if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('pexpire', KEYS[1], ARGV[2]) end"""
_RELEASE_LOCK = "if redis.call('get', KEYS[1]) == ARGV[1] then redis.call('del', KEYS[1]) end"


class LockLostError(Exception):
    """Another coordinator leads the region."""


class StateLostError(Exception):
    """Redis has lost some of what was last written, so the whole state must be written again."""


class Address(BaseModel):
    """Where a leader may be reached."""

    holder: str
    url: str
    certified_name: str | None = None
    """The name to expect in the leader's certificate, if it differs from the URL's host."""


_ADDRESSES = TypeAdapter(list[Address])


class RegionStore:
    """Any call may raise RedisProblem."""

    def __init__(self, url: str, region: str) -> None:
        self.client, self.region = RedisClient(url), region
        self.holder = secrets.token_hex(8)
        self.addresses: list[Address] = []
        self.catalog_version = ""
        """This coordinator's addresses and catalog version are saved with every write."""
        self.took_over_at = -math.inf
        """When the state was last written whole. Until then another coordinator may have led."""
        self._predecessor: str | None = None
        self._takeovers = 0
        self._prefix = f"edgecdn:{region}:"
        self._lock = self._prefix + "lock"
        self._locked_at = -math.inf
        self._left_behind = 0, 0
        """The number of keys and the revision, after the last write."""

    @property
    def lock_age(self) -> float:
        """Seconds since the lock was last known to be this coordinator's."""
        return clock.monotonic() - self._locked_at

    async def has_state(self) -> bool:
        async with self.client.leading() as redis:
            version = await redis.get(self._prefix + "format")
        if version not in (None, "1", "2", str(FORMAT)):
            raise InputError(f"Redis holds state of format {version}; upgrade edgecdn to open it")
        return version is not None

    async def lock(self, *, resumes: bool = False) -> bool:
        """Take or renew the lock, or return False if another coordinator holds it.

        A leader that `resumes` with its loaded state also fails if another has written since.
        """
        asked_at = clock.monotonic()
        async with self.client.leading() as redis:
            if not await redis.eval(_TAKE_LOCK, 1, self._lock, self.holder, _LOCK_MS):
                return False
            if resumes and self._is_successor(await redis.get(self._prefix + "writer")):
                return False
        self._locked_at = asked_at
        return True

    async def unlock(self) -> None:
        async with self.client.leading() as redis:
            await redis.eval(_RELEASE_LOCK, 1, self._lock, self.holder)

    async def leaders_addresses(self) -> list[Address]:
        async with self.client.asking() as redis:
            text = await redis.get(self._prefix + "leader")
        with contextlib.suppress(ValueError):
            return _ADDRESSES.validate_json(text or "[]")
        return []

    async def load(self) -> Snapshot | None:
        """Load the state, renewing the lock meanwhile. Return None if the lock is lost."""
        key, lrl, losses = self._prefix, Pages[int](), Pages[int]()
        try:
            async with self.client.leading() as redis:
                if await redis.get(key + "format") == "1":
                    await self._convert_format_1(redis)
                async with redis.pipeline() as batch:
                    batch.get(key + "counters").hgetall(key + "servers").hgetall(key + "policy")
                    batch.get(key + "catalog").hgetall(key + "pins").hgetall(key + "zones")
                    batch.get(key + "writer")
                    *found, self._predecessor = await batch.execute()
                counters, classes, policy, catalog, pins, zones = found
                ranks = itertools.count(0, _PAGE)
                while page := await redis.zrange(
                    key + "lrl", first := next(ranks), first + _PAGE - 1, withscores=True
                ):
                    lrl.add({name: int(score) for name, score in page})
                    counts = await redis.hmget(key + "losses", names := [name for name, _ in page])
                    losses.add({n: int(c) for n, c in zip(names, counts, strict=True) if c})
                    if not await self.lock(resumes=True):
                        return None
                hashes = {name: Pages[str]() for name in (*_CATALOG, "lessons_by")}
                for name, pages in hashes.items():
                    cursor = None
                    while cursor != 0:
                        cursor, some = await redis.hscan(key + name, cursor or 0, count=_PAGE)
                        pages.add(some)
                        if not await self.lock(resumes=True):
                            return None
                checkpoint = await redis.get(key + "lessons")
            policies = {name: Policy.model_validate_json(text) for name, text in policy.items()}
            totals = _COUNTERS.validate_json(counters or "{}")
            for name, text in zones.items():
                totals.by_zone[name], totals.unsent_by_zone[name] = map(int, text.split())
        except ValueError as error:
            raise InputError(f"the state under {key}* in Redis is damaged: {error}") from None
        in_force, configured = policies.get("in_force"), policies.get("configured")
        rest = hashes["contents"], catalog, checkpoint or "", hashes["lessons_by"], hashes["slices"]
        return Snapshot(in_force, configured, totals, lrl, losses, classes, *rest, pins)

    async def recall(self, replicas: Mapping[str, int]) -> dict[str, list[str]]:
        """Return the saved inventories that have more replicas than these servers have now."""
        key = self._prefix + "replicas"
        async with self.client.asking() as redis, redis.pipeline(transaction=False) as batch:
            for name in replicas:
                batch.zlexcount(key, *_range_of(name))
            counts = zip(replicas, await batch.execute(), strict=True)
            return {
                name: [m[len(name) + 1 :] for m in await redis.zrangebylex(key, *_range_of(name))]
                for name, count in counts
                if count > replicas[name]
            }

    async def save(self, changes: Changes, *, is_first: bool) -> None:
        """Write the changes and renew the lock in one transaction, or raise LockLostError.

        Unless the save `is_first`, it raises StateLostError if Redis has lost an earlier write.
        """
        key, asked_at = self._prefix, clock.monotonic()
        state = [key + name for name in _STATE + _CATALOG + _CHECKPOINT]
        async with self.client.leading() as redis, redis.pipeline() as batch:
            await batch.watch(self._lock)
            holder, version, writer = await batch.mget(self._lock, key + "format", key + "writer")
            if holder not in (None, self.holder) or self._is_successor(writer):
                raise LockLostError
            if not is_first and (holder is None or version is None):
                raise StateLostError
            batch.multi()
            batch.exists(*state)
            batch.set(self._lock, self.holder, px=_LOCK_MS)
            batch.set(key + "leader", _ADDRESSES.dump_json(self.addresses), px=_LOCK_MS)
            batch.set(key + "catalog", self.catalog_version)
            if is_first:
                self._takeovers += 1
                batch.unlink(key + "placement", key + "zones").set(key + "format", FORMAT)
                batch.set(key + "writer", f"{self.holder} {self._takeovers}")
            self._queue_writes(batch, changes)
            batch.exists(*state).incr(key + "revision")
            try:
                keys_found, *_, keys_left, revision = await batch.execute()
            except WatchError:
                raise StateLostError from None
        # Eviction takes single keys, and a promoted replica may lack the last writes.
        was_intact = (keys_found, revision - 1) == self._left_behind
        self._locked_at, self._left_behind = asked_at, (keys_left, revision)
        if is_first:
            self.took_over_at = clock.monotonic()
        elif not was_intact:
            raise StateLostError

    async def version_records(self, keys: list[str]) -> list[str | None]:
        """The JSON of each of these stored contents, or None for one that Redis lacks."""
        async with self.client.asking() as redis:
            return list(await redis.hmget(self._prefix + "contents", keys))

    async def lrl_page(self, offset: int, limit: int) -> tuple[int, list[tuple[str, float]]]:
        key = self._prefix + "lrl"
        async with self.client.asking() as redis, redis.pipeline() as batch:
            batch.zcard(key).zrange(key, offset, offset + limit - 1, withscores=True)
            total, items = await batch.execute()
        return total, items

    def _is_successor(self, writer: str | None) -> bool:
        """Whether another leader has written since. Our memory may list what it has purged."""
        return writer not in (None, self._predecessor) and not str(writer).startswith(self.holder)

    async def _convert_format_1(self, redis: Any) -> None:
        old = await redis.hgetall(self._prefix + "placement")
        replicas = {name: dict.fromkeys(json.loads(ids), True) for name, ids in old.items()}
        async with redis.pipeline() as batch:
            self._queue_writes(batch, Changes(classes=dict.fromkeys(old, ""), replicas=replicas))
            batch.unlink(self._prefix + "placement").set(self._prefix + "format", FORMAT)
            await batch.execute()

    def _queue_writes(self, batch: Any, changes: Changes) -> None:
        key = self._prefix
        if changes.counters:
            batch.set(key + "counters", _COUNTERS.dump_json(changes.counters, exclude=_SAVED_APART))
        if zones := {name: f"{n} {unsent}" for name, (n, unsent) in changes.zone_counts.items()}:
            batch.hset(key + "zones", mapping=zones)
        if policies := {name: each.model_dump_json() for name, each in changes.policies.items()}:
            batch.hset(key + "policy", mapping=policies)
        if changes.retired:
            batch.zrem(key + "lrl", *changes.retired).hdel(key + "losses", *changes.retired)
        if changes.lrl:
            batch.zadd(key + "lrl", changes.lrl)
        if losses := {name: count for name, count in changes.losses.items() if count}:
            batch.hset(key + "losses", mapping=losses)
        tables = {"contents": changes.contents, "slices": changes.slices, "pins": changes.pins}
        for name, table in tables.items():
            if table.clears:
                batch.unlink(key + name)
            if table.dropped:
                batch.hdel(key + name, *table.dropped)
            if table.written:
                batch.hset(key + name, mapping=table.written)
        if changes.clears_checkpoint:
            batch.unlink(*(key + name for name in _CHECKPOINT))
        if dropped := changes.retired + changes.dropped_rows:
            batch.hdel(key + "lessons_by", *dropped)
        if changes.checkpoint:
            batch.set(key + "lessons", changes.checkpoint)
        if changes.checkpoint_rows:
            batch.hset(key + "lessons_by", mapping=changes.checkpoint_rows)
        if changes.classes:
            batch.hset(key + "servers", mapping=changes.classes)
        if changes.forgotten:
            batch.hdel(key + "servers", *changes.forgotten)
        for name in (*changes.forgotten, *changes.cleared):
            batch.zremrangebylex(key + "replicas", *_range_of(name))
        members = {
            f"{name} {content}": is_stored
            for name, contents in changes.replicas.items()
            for content, is_stored in contents.items()
        }
        if gone := [member for member, is_stored in members.items() if not is_stored]:
            batch.zrem(key + "replicas", *gone)
        if new := {member: 0 for member, is_stored in members.items() if is_stored}:
            batch.zadd(key + "replicas", new)


def _range_of(server: str) -> tuple[str, str]:
    """Return the bounds of a server's replicas. Names have no space, and `!` sorts just after."""
    return f"[{server} ", f"({server}!"
