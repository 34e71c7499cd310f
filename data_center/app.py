"""The data center's routes."""

import functools
from collections.abc import Awaitable, Callable

from pydantic import BaseModel, ValidationError
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from cdn_core.errors import InputError
from cdn_core.protocol.cluster_token import is_authorized
from cdn_core.protocol.editions import Look, Purge
from cdn_core.protocol.messages import DataCenterStatus, Introduction, Manifest
from cdn_core.protocol.tickets import clock_ms
from cdn_core.scenario.schema import Scenario
from cdn_core.web.addresses import Listener
from cdn_core.web.holder_app import holder_app
from cdn_core.web.replies import DEFAULT_REGION
from cdn_core.web.server import serve
from cdn_core.workload.directory import canonical_id
from data_center.service import CatalogCenter, DataCenter, GatewayCenter

Answer = Callable[[Request], Awaitable[BaseModel | Response]]
Answers = dict[tuple[str, str], Answer]
"""By method, and by name under `/internal`."""


class _Streamed(Response):
    def __init__(self, respond: Callable[[Receive, Send], Awaitable[None]]) -> None:
        self._respond = respond

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._respond(receive, send)


def run_data_center(scenario: Scenario, token: str, listener: Listener) -> None:
    center: DataCenter
    if scenario.catalog.origin:
        answers = _of_a_gateway(center := GatewayCenter(scenario, token))
    else:
        answers = _of_a_catalog(center := CatalogCenter(scenario, token))

    async def status(request: Request) -> BaseModel:
        caller = Introduction.model_validate(dict(request.query_params))
        leader = center.leaders.hear(caller)
        is_leader = caller.holder is not None and leader.holder == caller.holder
        url = listener.url_at(request.scope["server"][0])
        return DataCenterStatus(
            url=url if caller.region == DEFAULT_REGION else f"{url}/regions/{caller.region}",
            session=center.doorkeeper.session,
            now=clock_ms(),
            catalog_version=center.catalog_version,
            leader=leader.holder,
            shortfall=center.shortfalls.take(caller.region) if is_leader else None,
        )

    answers["POST", "status"] = status
    routes = (_internal(*route, answer, token) for route, answer in answers.items())
    serve(holder_app(center, center.serve_content, *routes), center, listener)


def _of_a_catalog(center: CatalogCenter) -> Answers:
    async def manifest(request: Request) -> BaseModel:
        if (name := request.query_params.get("id")) is None:
            return center.catalog.manifest()
        blob = center.catalog.blobs.get(name) or center.catalog.blobs.get(canonical_id(name))
        return Manifest(version=center.catalog_version, contents=[blob.content] if blob else [])

    async def reload(request: Request) -> BaseModel:
        await center.reload()
        return center.catalog.manifest()

    return {("GET", "catalog"): manifest, ("POST", "reload"): reload}


def _of_a_gateway(center: GatewayCenter) -> Answers:
    async def look(request: Request) -> Response:
        asked = Look.model_validate_json(await request.body())
        if asked.catalog_version != center.catalog_version:
            raise InputError("the data center has another catalog.origin")
        return _Streamed(functools.partial(center.look, asked))

    async def news(request: Request) -> BaseModel:
        query = request.query_params
        return await center.gateway.bulletins[query["region"]].collect(query.get("receipt"))

    async def purge(request: Request) -> Response:
        center.gateway.spools.purge(Purge.model_validate_json(await request.body()))
        return JSONResponse({})

    return {("POST", "look"): look, ("POST", "news"): news, ("POST", "purge"): purge}


def _internal(method: str, name: str, answer: Answer, token: str) -> Route:
    async def endpoint(request: Request) -> Response:
        if not is_authorized(request.headers.get("authorization"), token):
            return JSONResponse({"detail": "this route needs the cluster token"}, 401)
        try:
            answered = await answer(request)
        except (InputError, ValidationError) as error:
            return JSONResponse({"detail": str(error)}, 422)
        if isinstance(answered, Response):
            return answered
        return Response(answered.model_dump_json(), media_type="application/json")

    return Route(f"/internal/{name}", endpoint, methods=[method])
