"""The invitations, which Redis keeps under `edgecdn:REGION:`. No edge's key is stored.

invitations         hash of name to JSON: its latest invitation, revoked or not
invitations-stamp   changes with each write

Every coordinator keeps all invitations in memory, and the latest for a name counts. Any running
coordinator can therefore restore a Redis that has lost some. A key without an invitation is void.
"""

import asyncio
import contextlib
import secrets
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

from pydantic import BaseModel, ValidationError
from redis.exceptions import ResponseError

from cdn_core.errors import InputError
from cdn_core.protocol.edge_keys import Identity
from coordinator.routing.fleet import Quota
from coordinator.state.redis_client import RedisClient, RedisProblem

FORMAT = 2
"""Format 1 had no zone, and is read as it is."""

_SYNC_SECONDS = 0.25
SPREAD_SECONDS = 2 * _SYNC_SECONDS
"""By this time a standby has read a change and could restore it, unless it has stalled."""
_REPLICA_MS = 1000
_WRITE_IF_LATER = """
local stamp, length = redis.call('get', KEYS[2]), redis.call('hlen', KEYS[1])
for i = 2, #ARGV, 3 do
  local known = redis.call('hget', KEYS[1], ARGV[i])
  if not known or cjson.decode(known).changed_ms < tonumber(ARGV[i + 1]) then
    redis.call('hset', KEYS[1], ARGV[i], ARGV[i + 2])
  end
end
redis.call('set', KEYS[2], ARGV[1])
return {{stamp, length}, {ARGV[1], redis.call('hlen', KEYS[1])}}"""


class Invitation(BaseModel):
    format: int = FORMAT
    name: str
    address: str
    serial: str
    streams: int
    storage: int
    changed_ms: int
    is_revoked: bool = False
    zone: str = ""

    @property
    def quota(self) -> Quota:
        return Quota(
            Identity(self.name, self.address, self.serial), self.streams, self.storage, self.zone
        )


class Invitations:
    def __init__(
        self, client: RedisClient, region: str, on_change: Callable[[Invitation], None]
    ) -> None:
        self.by_name: dict[str, Invitation] = {}
        self.is_loaded = False
        self._client, self._on_change = client, on_change
        self._keys = f"edgecdn:{region}:invitations", f"edgecdn:{region}:invitations-stamp"
        self._seen: object = None
        """The stamp and the length when Redis last had exactly the invitations known here."""

    async def keep_current(self) -> NoReturn:
        while True:
            with contextlib.suppress(RedisProblem):
                await self.sync()
            await asyncio.sleep(_SYNC_SECONDS)

    async def sync(self) -> None:
        table, stamp = self._keys
        async with self._client.asking() as redis:
            async with redis.pipeline(transaction=False) as batch:
                state = await batch.get(stamp).hlen(table).execute()
            if state == self._seen:
                return
            stored = {each.name: each for each in map(self._read, await redis.hvals(table))}
            for invitation in stored.values():
                self._learn(invitation)
            self.is_loaded = True
            if missing := [each for each in self.by_name.values() if each != stored.get(each.name)]:
                await self._write(redis, missing)
            else:
                self._seen = state

    async def save(self, invitation: Invitation) -> None:
        """Raises RedisProblem unless Redis and its replicas confirm. A revocation holds anyway."""
        if invitation.is_revoked:
            self._learn(invitation)
        seen, self._seen = self._seen, None
        async with self._client.asking() as redis:
            try:
                replicas = (await redis.info("replication")).get("connected_slaves", 0)
            except ResponseError:
                replicas = 0  # Hosted servers may forbid INFO.
            async with redis.pipeline(transaction=False) as batch:
                self._write(batch, [invitation])
                if replicas:
                    batch.wait(replicas, _REPLICA_MS)
                (before, after), *acknowledged = await batch.execute()
        self._learn(invitation)
        self._seen = after if before == seen else None
        if sum(acknowledged) < replicas:
            raise RedisProblem(f"Redis at {self._client.address} has a replica that lags")

    def _learn(self, invitation: Invitation) -> None:
        known = self.by_name.get(invitation.name)
        # If two invitations have the same time, the one that Redis has kept wins.
        if known != invitation and (known is None or known.changed_ms <= invitation.changed_ms):
            self.by_name[invitation.name] = invitation
            self._on_change(invitation)

    def _write(self, redis: Any, invitations: Iterable[Invitation]) -> Any:
        rows = (v for i in invitations for v in (i.name, i.changed_ms, i.model_dump_json()))
        return redis.eval(_WRITE_IF_LATER, 2, *self._keys, secrets.token_hex(8), *rows)

    def _read(self, text: str) -> Invitation:
        with contextlib.suppress(ValidationError):
            if (invitation := Invitation.model_validate_json(text)).format in (1, FORMAT):
                return invitation
        raise InputError(f"{self._keys[0]} in Redis is damaged, or needs a later edgecdn")
