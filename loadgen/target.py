"""Finds out what a cluster serves, and whether its edges can be reached from this machine."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

import aiohttp

from cdn_core.errors import InputError
from cdn_core.protocol.cluster_token import bearer, find_token
from cdn_core.protocol.contents import Content
from cdn_core.scenario.cluster import Cluster
from cdn_core.scenario.schema import Scenario
from cdn_core.web.client import open_session
from cdn_core.web.trust_store import why_unreachable

_PAGE = 1000
_TIMEOUT = aiohttp.ClientTimeout(total=30, connect=5)
_CONNECT_SECONDS = 3
"""A coordinator that is just starting may refuse connections for this long."""
_READY_SECONDS = 300
"""A cluster that answers may take this long to become ready and to fill its servers."""


@dataclass(frozen=True)
class Target:
    url: str
    scenario: Scenario
    contents: list[Content]
    """This is empty in front of an origin, whose contents no cluster can list."""
    streams: int
    edges_reachable: bool


async def discover(url: str, say: Callable[[str], None]) -> Target:
    """Wait until the cluster is ready, and read its catalog. `say` is told why it is not yet."""
    async with open_session(_TIMEOUT) as http:

        async def get(path: str) -> Any:
            async with http.get(url + path) as response:
                return await response.json()

        try:
            stats = await _wait_until_ready(get, say)
            scenario = Scenario.model_validate(await get("/api/v1/scenario"))
            contents = [] if scenario.catalog.origin else await _listed_contents(get)
            edges = (await get("/api/v1/servers?limit=1&listed=0"))["items"]
        except (aiohttp.ContentTypeError, KeyError, TypeError):
            raise InputError(f"{url} does not answer like an edgecdn coordinator") from None
        except (aiohttp.ClientError, OSError) as error:
            raise InputError(f"cannot reach {url}: {why_unreachable(error)}") from None
    addresses = [stats["data_center_url"], *(edge["url"] for edge in edges)]
    reachable = all(await asyncio.gather(*map(_accepts_connections, addresses)))
    return Target(url, scenario, contents, stats.get("streams", stats["servers"]), reachable)


async def cluster_with_networks(url: str) -> Cluster:
    """Return the scenario's cluster with the zones' networks, which only the token shows."""
    headers = bearer(find_token())
    async with open_session(_TIMEOUT) as http:
        try:
            # The scenario's route does not refuse a wrong token, so a route that does comes first.
            async with http.get(f"{url}/api/v1/invitations?limit=1", headers=headers) as response:
                if response.status == 401:
                    raise InputError(
                        "a log's clients are located by the zones' networks, which the cluster"
                        " shows only with its token; set EDGECDN_TOKEN, or draw the zones at random"
                        " with --set traffic.log.client_column=none"
                    )
            async with http.get(f"{url}/api/v1/scenario", headers=headers) as response:
                return Cluster.model_validate((await response.json())["cluster"])
        except (aiohttp.ClientError, OSError, KeyError) as error:
            raise InputError(f"cannot read the zones from {url}: {error}") from None


async def _listed_contents(get: Callable[[str], Any]) -> list[Content]:
    contents: list[Content] = []
    while items := (await get(f"/api/v1/contents?offset={len(contents)}&limit={_PAGE}"))["items"]:
        contents += map(Content.model_validate, items)
    return contents


async def _wait_until_ready(get: Callable[[str], Any], say: Callable[[str], None]) -> Any:
    began, said = time.monotonic(), ""
    while True:
        try:
            reasons = (await get("/readyz"))["reasons"]
            stats = await get("/api/v1/stats")
        except aiohttp.ClientConnectionError:
            if time.monotonic() > began + _CONNECT_SECONDS:
                raise
        else:
            # A standby and a leader without Redis are not ready, but both still route requests.
            harmless = ("Redis", "standing by") if "filling" in stats else ()
            waiting = [reason for reason in reasons if not reason.startswith(harmless)]
            if not waiting and not stats.get("filling", 1):
                return stats
            why = "; ".join(waiting) or "servers are being filled"
            if time.monotonic() > began + _READY_SECONDS:
                raise InputError(f"the cluster is not ready: {why}")
            if why != said:
                say(f"waiting: {(said := why)}")
        await asyncio.sleep(0.2)


async def _accepts_connections(url: str) -> bool:
    parts = urlsplit(url)
    port = parts.port or (443 if parts.scheme == "https" else 80)
    try:
        async with asyncio.timeout(2):
            _, writer = await asyncio.open_connection(parts.hostname, port)
    except OSError:
        return False
    writer.close()
    return True
