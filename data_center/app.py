"""Starting the data center, and its routes for the coordinators."""

from collections.abc import Awaitable, Callable

from pydantic import BaseModel, ValidationError
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from cdn_core.errors import InputError
from cdn_core.protocol.cluster_token import is_authorized
from cdn_core.protocol.data_center_link import (
    DataCenterStatus,
    Evicted,
    Introduction,
    Purge,
    Reachability,
)
from cdn_core.protocol.edge_link import PROTOCOL
from cdn_core.protocol.tickets import clock_ms
from cdn_core.protocol.urls import DEFAULT_REGION
from cdn_core.scenario.schema import Scenario
from cdn_core.trusted_proxies import TrustedProxies
from cdn_core.web.addresses import Listener
from cdn_core.web.response_writer import Timeouts
from cdn_core.web.server import serve
from cdn_core.web.status_routes import status_app
from data_center.gateway.web_origin import WebOrigin
from data_center.listed.directory import DirectoryOrigin
from data_center.listed.generated import GeneratedOrigin
from data_center.origin import Origin
from data_center.service import DataCenter

Answer = Callable[[Request], Awaitable[BaseModel]]


def open_origin(scenario: Scenario) -> Origin:
    catalog = scenario.catalog
    if catalog.origin:
        return WebOrigin(catalog.origin, catalog)
    if catalog.directory:
        return DirectoryOrigin(catalog.directory, catalog.slice_bytes)
    return GeneratedOrigin(scenario)


def run_data_center(
    scenario: Scenario, token: str, listener: Listener, timeouts: Timeouts, proxies: TrustedProxies
) -> None:
    center = DataCenter(origin := open_origin(scenario), token, proxies)

    async def status(request: Request) -> BaseModel:
        caller = Introduction.model_validate(dict(request.query_params))
        leader = center.leaders.hear(caller)
        is_leader = caller.holder is not None and leader.holder == caller.holder
        url = listener.url_at(request.scope["server"][0])
        return DataCenterStatus(
            protocol=PROTOCOL,
            url=url if caller.region == DEFAULT_REGION else f"{url}/regions/{caller.region}",
            session=center.verifier.session,
            now=clock_ms(),
            catalog_version=origin.version,
            leader=leader.holder,
            leader_url=leader.url,
            correction=center.corrections.take(caller.region) if is_leader else None,
        )

    async def catalog(request: Request) -> BaseModel:
        return origin.manifest()

    async def reload(request: Request) -> BaseModel:
        await origin.reload()
        return origin.manifest()

    async def events(request: Request) -> BaseModel:
        query = request.query_params
        origin.note_evicted(Evicted.model_validate_json(await request.body()).versions)
        return await origin.events(query["region"], query.get("receipt"))

    async def purge(request: Request) -> BaseModel:
        origin.purge(asked := Purge.model_validate_json(await request.body()))
        return asked

    async def reachability(request: Request) -> BaseModel:
        return Reachability(problem=await origin.why_unreachable())

    routes = [_internal("POST", answer, token) for answer in (status, reload, events, purge)]
    routes += [_internal("GET", catalog, token), _internal("GET", reachability, token, "origin")]
    serve(status_app(center, *routes), center, listener, timeouts)


def _internal(method: str, answer: Answer, token: str, name: str = "") -> Route:
    """The route under `/internal` that has this name, or else the function's."""

    async def endpoint(request: Request) -> Response:
        if not is_authorized(request.headers.get("authorization"), token):
            return JSONResponse({"detail": "this route needs the cluster token"}, 401)
        try:
            answered = await answer(request)
        except (InputError, ValidationError) as error:
            return JSONResponse({"detail": str(error)}, 422)
        return Response(answered.model_dump_json(), media_type="application/json")

    return Route(f"/internal/{name or answer.__name__}", endpoint, methods=[method])
