"""The data center's routes."""

from collections.abc import Awaitable, Callable

from pydantic import BaseModel, ValidationError
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from cdn_core.errors import InputError
from cdn_core.protocol.cluster_token import is_authorized
from cdn_core.protocol.messages import DataCenterStatus, Introduction
from cdn_core.protocol.tickets import clock_ms
from cdn_core.scenario.schema import Scenario
from cdn_core.web.addresses import Listener
from cdn_core.web.holder_app import holder_app
from cdn_core.web.replies import DEFAULT_REGION
from cdn_core.web.server import serve
from data_center.service import DataCenter


def run_data_center(scenario: Scenario, token: str, listener: Listener) -> None:
    center = DataCenter(scenario, token)

    async def status(request: Request) -> BaseModel:
        caller = Introduction.model_validate(dict(request.query_params))
        leader = center.leaders.hear(caller)
        url = listener.url_at(request.scope["server"][0])
        return DataCenterStatus(
            url=url if caller.region == DEFAULT_REGION else f"{url}/regions/{caller.region}",
            session=center.doorkeeper.session,
            now=clock_ms(),
            catalog_version=center.catalog.version,
            leader=leader.holder,
            shortfall=center.shortfalls.take(caller.region)
            if leader.holder == caller.holder
            else None,
        )

    async def manifest(request: Request) -> BaseModel:
        return center.catalog.manifest()

    async def reload(request: Request) -> BaseModel:
        await center.reload()
        return center.catalog.manifest()

    app = holder_app(
        center,
        center.serve_content,
        _internal("POST", "/internal/status", status, token),
        _internal("GET", "/internal/catalog", manifest, token),
        _internal("POST", "/internal/reload", reload, token),
    )
    serve(app, center, listener)


def _internal(
    method: str, path: str, answer: Callable[[Request], Awaitable[BaseModel]], token: str
) -> Route:
    async def endpoint(request: Request) -> Response:
        if not is_authorized(request.headers.get("authorization"), token):
            return JSONResponse({"detail": "this route needs the cluster token"}, 401)
        try:
            body = (await answer(request)).model_dump_json()
        except (InputError, ValidationError) as error:
            return JSONResponse({"detail": str(error)}, 422)
        return Response(body, media_type="application/json")

    return Route(path, endpoint, methods=[method])
