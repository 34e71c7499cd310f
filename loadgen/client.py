"""Fetches one content as a viewer would, checks its digest, and counts the outcome."""

import asyncio
import hashlib
import json
from urllib.parse import quote

from cdn_core.protocol.contents import Content
from loadgen.connection import FetchError
from loadgen.pool import ConnectionPool
from loadgen.results import Results

_FIRST_RETRY_SECONDS = 0.25
"""The pause before the first retry. Each later pause is twice as long as the one before."""


class Client:
    def __init__(self, url: str, pool: ConnectionPool, results: Results, retries: int) -> None:
        self._url, self._pool = url, pool
        self._route = f"{url}/{'relay' if results.relayed else 'content'}/"
        self._results, self._retries = results, retries

    async def fetch(self, content: Content, due: float) -> None:
        """Fetch the content, with retries, and count what happened.

        Latency is measured from `due`, the time at which the request should have left. So a
        generator that falls behind cannot hide the wait.
        """
        for attempt in range(self._retries + 1):
            if attempt:
                self._results.retries += 1
                await asyncio.sleep(_FIRST_RETRY_SECONDS * 2 ** (attempt - 1))
            try:
                return await self._attempt(content, due)
            except FetchError as error:
                failure = str(error)
        self._results.errors[failure] += 1
        return None

    async def _attempt(self, content: Content, due: float) -> None:
        digest, results = hashlib.sha256(), self._results
        response = await self._pool.get(self._route + quote(content.id), digest.update)
        received = digest.hexdigest()
        if received != content.digest and await self._current_digest(content) not in (received, ""):
            results.corrupt += 1
        elif b"fwd=" in response.headers.get(b"cache-status", b""):
            results.data_center += 1
            results.bytes += response.size
            results.origin_bytes += response.size
        else:
            results.edge += 1
            results.bytes += response.size
        results.latencies.add(response.began_at - due)

    async def _current_digest(self, content: Content) -> str:
        """Ask the coordinator again, because the catalog may have changed since the run began."""
        body = bytearray()
        try:
            await self._pool.get(f"{self._url}/api/v1/contents/{quote(content.id)}", body.extend)
            return str(json.loads(body)["digest"])
        except (FetchError, ValueError, KeyError, TypeError):
            return content.digest
