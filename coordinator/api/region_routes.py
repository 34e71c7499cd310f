"""The JSON API. Handlers are coroutines, so they see the engine only between two of its steps."""

import asyncio
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Query, Request
from fastapi.security import HTTPBearer
from pydantic import ValidationError

from cdn_core.errors import InputError, explain
from cdn_core.protocol.cluster_token import is_authorized
from cdn_core.protocol.data_center_link import Purge
from cdn_core.protocol.tickets import Signer
from cdn_core.scenario.policy import Policy
from cdn_core.scenario.schema import Scenario
from cdn_core.web.addresses import for_client
from cdn_core.workload.directory import canonical_id
from coordinator.api import reports
from coordinator.api.content_reports import content_states
from coordinator.api.public_scenario import public_scenario
from coordinator.api.schemas import (
    CatalogSummary,
    ContentState,
    LrlEntry,
    Page,
    Problem,
    Purged,
    ServerState,
    Stats,
)
from coordinator.data_center_client import DataCenterError
from coordinator.leading import purging
from coordinator.leading.purged_names import PurgedNames
from coordinator.routing.region import Region
from coordinator.service import Coordinator
from coordinator.state.redis_client import RedisProblem

MAX_PAGE = 1000
_LISTED_IN_A_FLEET = 1000


def problems(*statuses: int) -> dict[int | str, dict[str, Any]]:
    return {status: {"model": Problem} for status in statuses}


def zone_named(coordinator: Coordinator, name: str) -> str:
    """Return a zone's name as the scenario spells it, or refuse a name that no zone has."""
    try:
        return coordinator.cluster.zone_names[coordinator.cluster.zone_number(name)]
    except InputError as error:
        raise HTTPException(422, f"zone: {error}") from None


async def _coordinator(request: Request) -> Coordinator:
    coordinator: Coordinator = request.app.state.coordinator
    return coordinator


TheCoordinator = Annotated[Coordinator, Depends(_coordinator)]


async def _region(coordinator: TheCoordinator) -> Region:
    if coordinator.leadership.region is None:
        raise HTTPException(503, "; ".join(coordinator.leadership.why_not_ready()))
    return coordinator.leadership.region


async def _has_token(request: Request, coordinator: TheCoordinator) -> bool:
    return is_authorized(request.headers.get("authorization"), coordinator.settings.token)


HasToken = Annotated[bool, Depends(_has_token)]


async def _require_token(has_token: HasToken) -> None:
    if not has_token:
        raise HTTPException(401, "this needs the cluster token", {"WWW-Authenticate": "Bearer"})


@dataclass
class _Window:
    offset: int
    limit: int


async def _window(
    offset: Annotated[int, Query(ge=0, le=10**9)] = 0,
    limit: Annotated[int, Query(ge=1, le=MAX_PAGE)] = 200,
) -> _Window:
    return _Window(offset, limit)


TheRegion = Annotated[Region, Depends(_region)]


async def _id_formatter(coordinator: TheCoordinator, has_token: HasToken) -> Callable[[str], str]:
    return str if has_token else coordinator.public_id


def _reachable(request: Request, url: str) -> str:
    return for_client(url, request.headers.get("host"), request.scope["server"][0])


IdFormatter = Annotated[Callable[[str], str], Depends(_id_formatter)]
Window = Annotated[_Window, Depends(_window)]
GUARDED = [Depends(HTTPBearer(auto_error=False)), Depends(_require_token)]

routes = APIRouter(prefix="/api/v1", responses=problems(422, 503))


@routes.get("/stats")
async def stats(request: Request, coordinator: TheCoordinator, region: TheRegion) -> Stats:
    """Totals since the region's state in Redis was created."""
    totals = reports.stats(coordinator, region)
    totals.data_center_url = _reachable(request, totals.data_center_url)
    return totals


@routes.get("/contents")
async def contents(region: TheRegion, window: Window, shown: IdFormatter) -> Page[ContentState]:
    """The catalog in order, with each content's replicas and losses."""
    catalog, end = region.catalog.by_id, window.offset + window.limit
    names = list(itertools.islice(catalog, window.offset, end))
    states = await content_states(region, names)
    items = [state.model_copy(update={"id": shown(state.id)}) for state in states]
    return Page(total=len(catalog), offset=window.offset, items=items)


@routes.get("/contents/{id:path}", responses=problems(404))
async def content(id: str, region: TheRegion) -> ContentState:
    """One content, with its digest, replicas and losses, and the parts that are held."""
    entry = region.catalog.by_id.get(id) or region.catalog.by_id.get(canonical_id(id))
    if entry is None:
        raise HTTPException(404, "no such content")
    return (await content_states(region, [entry.content.id]))[0]


@routes.get("/servers")
async def servers(
    request: Request,
    region: TheRegion,
    window: Window,
    shown: IdFormatter,
    listed: Annotated[int, Query(ge=-1, le=10**9)] = -1,
) -> Page[ServerState]:
    """Each server and its inventory. A fleet's lists have `listed` ids, by default 1,000."""
    if listed < 0:
        listed = _LISTED_IN_A_FLEET if region.membership.is_sized else region.engine.contents
    everyone, items = region.membership.servers.values(), []
    for server in list(itertools.islice(everyone, window.offset, window.offset + window.limit)):
        if region.membership.is_sized:
            await asyncio.sleep(0)  # Viewers get their turn between two long inventories.
        if server.present:
            items.append(reports.server_state(region, server, listed, shown))
    for item in items:
        item.url = _reachable(request, item.url)
    return Page(total=len(everyone), offset=window.offset, items=items)


@routes.get("/lrl")
async def lrl(coordinator: TheCoordinator, window: Window, shown: IdFormatter) -> Page[LrlEntry]:
    """The LRL list as Redis holds it, least recently lost first."""
    try:
        total, pairs = await coordinator.store.lrl_page(window.offset, window.limit)
    except RedisProblem as problem:
        raise HTTPException(503, str(problem)) from None
    items = [reports.lrl_entry(name, int(score), shown) for name, score in pairs]
    return Page(total=total, offset=window.offset, items=items)


@routes.get("/scenario")
async def scenario(coordinator: TheCoordinator, region: TheRegion, has_token: HasToken) -> Scenario:
    """The scenario in force. An origin's address and the zones' networks need the token."""
    return region.scenario if has_token else public_scenario(region.scenario, coordinator.locator)


@routes.get("/policy")
async def policy(region: TheRegion) -> Policy:
    """The policy in force."""
    return region.scenario.policy


@routes.put("/policy", dependencies=GUARDED, responses=problems(400, 401, 413))
async def change_policy(changes: Policy, coordinator: TheCoordinator) -> Policy:
    """Change the keys that are given. A new placement applies to servers that join later."""
    try:
        if term := coordinator.leadership.term:
            await term.change_policy(changes.model_dump(exclude_unset=True))
    except ValidationError as error:
        raise HTTPException(422, explain(error.errors())) from None
    except InputError as error:
        raise HTTPException(422, str(error)) from None
    return (await _region(coordinator)).scenario.policy


@routes.post("/purge", dependencies=GUARDED, responses=problems(400, 401, 409, 413))
async def purge(
    asked: Purge, request: Request, coordinator: TheCoordinator, region: TheRegion
) -> Purged:
    """Drop `ids` and `prefixes`, as paths or URLs. Once this answers, nobody gets the old bytes."""
    names = None
    if origin := region.scenario.catalog.origin:
        center, viewer_url = coordinator.data_center, coordinator.settings.viewer_url
        services = [center.own_url, center.status.url, f"http://{request.headers.get('host')}"]
        services += [node.url for node in region.membership.nodes.values()]
        names = PurgedNames(origin, viewer_url, services, Signer(coordinator.settings.token))
    return Purged(purged=await purging.purge(coordinator.leadership, asked, names))


@routes.post("/catalog/reload", dependencies=GUARDED, responses=problems(401, 409))
async def reload_catalog(coordinator: TheCoordinator) -> CatalogSummary:
    """Reread the catalog directory. Once this answers, no old version of a file is handed out."""
    try:
        if term := coordinator.leadership.term:
            await term.reload_catalog()
    except (DataCenterError, InputError) as error:
        raise HTTPException(409, f"the catalog was not reloaded: {error}") from None
    return CatalogSummary(contents=len((await _region(coordinator)).catalog.by_id))
