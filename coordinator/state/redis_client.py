"""The connections to Redis, and what its refusals mean to whoever runs it."""

import asyncio
import contextlib
import re
from collections.abc import AsyncIterator, Iterator
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

from redis import exceptions
from redis.asyncio import Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from cdn_core.errors import InputError
from cdn_core.web import trust_store

_CLUSTER = "runs in cluster mode, which edgecdn cannot use; give it one with `cluster-enabled no`"
_REFUSALS = (
    # Before Redis 7, an error inside a script keeps its code only in its text.
    (exceptions.ReadOnlyError, "-READONLY", "is a read-only replica, not the primary"),
    (exceptions.OutOfMemoryError, "-OOM", "is full: it has reached its `maxmemory`"),
    (exceptions.AuthenticationError, "NOAUTH", "wants another user name or password"),
    (exceptions.AskError, "MOVED", _CLUSTER),
    (exceptions.ClusterCrossSlotError, "CROSSSLOT", _CLUSTER),
)
_SHARED_CONNECTIONS = 32
"""All but the lock and the saves share so many. More would make those wait longer inside Redis."""
_TURN_SECONDS = 1.0
"""A caller waits this long for a shared connection. A longer wait lets a longer queue build up."""
_SWITCH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


class RedisProblem(Exception):
    """Redis cannot be used for now. The message starts with "Redis" and names the cause."""


class UnreachableError(RedisProblem):
    """Redis did not answer at all."""


class BusyError(RedisProblem):
    """This coordinator has more to ask of Redis than its connections can carry."""


class RedisClient:
    def __init__(self, url: str) -> None:
        try:
            url = _with_tls_in_scheme(url)
            is_secure = url.startswith("rediss:")
            tls: dict[str, Any] = {"ssl_ca_certs": trust_store.private} if is_secure else {}
            self._shared, self._reserved = (
                Redis.from_url(
                    url,
                    decode_responses=True,
                    socket_timeout=1.5,
                    socket_connect_timeout=1,
                    retry=Retry(NoBackoff(), 0),
                    max_connections=_SHARED_CONNECTIONS,  # The URL may say otherwise.
                    **tls,
                )
                for _ in range(2)
            )
            pool: Any = self._shared.connection_pool
            pool.make_connection()  # This checks the options, and does not connect yet.
        except InputError:
            raise
        except ValueError:
            raise InputError("--redis: expected a URL like redis://host:6379/0") from None
        except (TypeError, AttributeError, exceptions.RedisError) as error:
            unknown = re.search(r"keyword argument ('.*?')", str(error))
            why = f"this kind of URL has no option {unknown[1]}" if unknown else error
            raise InputError(f"--redis: {why}") from None
        self._turns = asyncio.Semaphore(pool.max_connections)
        parts = urlsplit(url)
        self.address = parts.netloc.rpartition("@")[2] or parts.path
        if is_secure:
            self.address += " (TLS)"

    async def aclose(self) -> None:
        await self._shared.aclose()
        await self._reserved.aclose()

    @contextlib.asynccontextmanager
    async def asking(self) -> AsyncIterator[Any]:
        """Yield a client for one command or pipeline at a time, once a connection is free.

        Callers take turns in order, and raise BusyError if theirs is too long in coming.
        """
        try:
            async with asyncio.timeout(_TURN_SECONDS if self._turns.locked() else None):
                await self._turns.acquire()
        except TimeoutError:
            why = "is being asked too much at once by this coordinator; try again"
            raise BusyError(f"Redis at {self.address} {why}") from None
        try:
            async with self._reconnecting(self._shared):
                yield self._shared
        finally:
            self._turns.release()

    @contextlib.asynccontextmanager
    async def leading(self) -> AsyncIterator[Any]:
        """Yield the client for the lock and the state, whose connection no one else can take."""
        async with self._reconnecting(self._reserved, self._shared):
            yield self._reserved

    async def eviction_policy(self) -> str | None:
        """Return the policy by which Redis may drop keys, if any. A Redis cluster is refused."""
        async with self.asking() as redis:
            try:
                info = await redis.info()
            except exceptions.ResponseError:
                return None  # Hosted servers may forbid INFO.
        if info.get("cluster_enabled"):
            raise InputError(f"Redis at {self.address} {_CLUSTER}")
        policy: str = info.get("maxmemory_policy", "noeviction")
        return policy if info.get("maxmemory") and policy != "noeviction" else None

    @contextlib.asynccontextmanager
    async def _reconnecting(self, *clients: Redis) -> AsyncIterator[None]:
        """After a failure these clients connect anew, because the address may have moved."""
        with _keeping_cancellation():
            try:
                yield
            except (exceptions.RedisError, OSError) as error:
                for client in clients:
                    with contextlib.suppress(exceptions.RedisError, OSError):
                        await client.connection_pool.disconnect(inuse_connections=False)
                raise self._problem(error) from error

    def _problem(self, error: Exception) -> RedisProblem:
        for kind, code, meaning in _REFUSALS:
            if isinstance(error, kind) or code in str(error):
                return RedisProblem(f"Redis at {self.address} {meaning}")
        if isinstance(error, exceptions.ResponseError | exceptions.BusyLoadingError):
            return RedisProblem(f"Redis at {self.address} refuses: {str(error)[-300:]}")
        return UnreachableError(f"Redis at {self.address} is unreachable")


@contextlib.contextmanager
def _keeping_cancellation() -> Iterator[None]:
    """Raise CancelledError if the task is cancelled within the block, however the block ends.

    redis-py sends with `asyncio.wait_for`, which before Python 3.12 drops a cancellation that
    arrives as the sending ends. A cancelled transaction can also fail while it cleans up. Either
    way the task would go on, and the coordinator would wait for it for ever instead of stopping.
    """
    task = asyncio.current_task()
    assert task is not None
    cancellations = task.cancelling()
    try:
        yield
    finally:
        if task.cancelling() > cancellations:
            raise asyncio.CancelledError


def _with_tls_in_scheme(url: str) -> str:
    """Other clients take `?ssl=true`, where redis-py knows only `rediss://`."""
    parts = urlsplit(url)
    if parts.scheme in ("redis", "rediss") and not re.fullmatch(r"/?\d*/?", parts.path):
        raise ValueError  # redis-py would use database 0 without a word.
    options = parse_qsl(parts.query, keep_blank_values=True)
    wishes = {_SWITCH.get(value.lower()) for name, value in options if name in ("ssl", "tls")}
    if not wishes:
        return url
    if None in wishes or len(wishes) > 1:
        raise InputError("--redis: `ssl` must be either true or false")
    wanted = wishes.pop()
    if parts.scheme == ("unix" if wanted else "rediss"):
        raise InputError(f"--redis: ssl={str(wanted).lower()} contradicts {parts.scheme}://")
    scheme = "rediss" if wanted and parts.scheme == "redis" else parts.scheme
    others = urlencode([option for option in options if option[0] not in ("ssl", "tls")])
    return f"{scheme}://{parts.netloc}{parts.path}?{others}"
