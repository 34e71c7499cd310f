"""Assembling and starting the coordinator."""

import sys
from importlib.metadata import version

from fastapi import Request, Response, WebSocket
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, PlainTextResponse
from fastapi_offline import FastAPIOffline
from starlette.types import ASGIApp

from cdn_core.errors import explain
from cdn_core.scenario.schema import Scenario
from cdn_core.web.addresses import Listener
from cdn_core.web.metrics import MetricsPage
from cdn_core.web.server import serve
from coordinator.leading.control import ToLeader
from coordinator.leading.leader import WHO_LEADS
from coordinator.links.line import Line
from coordinator.links.link import serve_link
from coordinator.routes import api, content_routes, dashboard, invitation_routes, reports
from coordinator.routes.body_limit import BodyLimit
from coordinator.routes.head import HeadAsGet
from coordinator.routes.schemas import Health, Readiness
from coordinator.routing.rerouting import REROUTE, Failure
from coordinator.service import Coordinator, Settings

_THREAD_TURN_SECONDS = 0.0005
"""While a thread compiles or plans, the event loop waits this long after each system call."""


def run_coordinator(scenario: Scenario, settings: Settings, listener: Listener) -> None:
    sys.setswitchinterval(_THREAD_TURN_SECONDS)
    coordinator = Coordinator(scenario, settings, listener)
    serve(
        build_app(coordinator),
        coordinator,
        listener,
        content_routes.shortcut_for(coordinator),
        Line,
    )


def build_app(coordinator: Coordinator) -> ASGIApp:
    app = FastAPIOffline(title="edgecdn coordinator", version=version("edgecdn"), redoc_url=None)
    app.state.coordinator = coordinator
    app.add_middleware(ToLeader, coordinator=coordinator)
    app.add_middleware(BodyLimit)
    app.add_middleware(HeadAsGet)
    app.include_router(content_routes.described)
    app.include_router(api.routes)
    app.include_router(invitation_routes.routes)
    dashboard.add_to(app, coordinator)
    viewers = content_routes.ContentRoutes(coordinator, app)
    metrics_page = MetricsPage(lambda: [*reports.metrics(coordinator), *viewers.stand_in.metrics()])

    @app.get("/healthz")
    async def health() -> Health:
        """Answers while the process runs."""
        return Health(alive=True)

    @app.get("/readyz", responses={503: {"model": Readiness}})
    async def readiness(response: Response) -> Readiness:
        """200 once the initial placement is done and all is well. Otherwise it says why not."""
        reasons = coordinator.why_not_ready()
        response.status_code = 503 if reasons else 200
        return Readiness(ready=not reasons, reasons=reasons)

    @app.get("/metrics", response_class=PlainTextResponse)
    async def metrics() -> Response:
        """Prometheus text."""
        return metrics_page.render()

    @app.websocket("/internal/link")
    async def link(socket: WebSocket) -> None:
        await serve_link(coordinator, socket)

    @app.get(WHO_LEADS, include_in_schema=False)
    async def who_leads() -> Response:
        return PlainTextResponse(coordinator.store.holder if coordinator.region else "")

    @app.post(REROUTE, include_in_schema=False)
    async def reroute(failure: Failure, has_token: api.HasToken, region: api.TheRegion) -> Response:
        if not has_token:
            return JSONResponse({"detail": "this needs the cluster token"}, 401)
        return PlainTextResponse(region.router.reroute(failure, region.nodes) or "")

    @app.exception_handler(RequestValidationError)
    async def name_the_cause(request: Request, error: RequestValidationError) -> Response:
        return JSONResponse({"detail": explain(error.errors())}, 422)

    return viewers
