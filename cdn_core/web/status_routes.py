"""The routes by which an edge and the data center report on themselves."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Protocol

from prometheus_client.core import Metric
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from cdn_core.web.metrics import MetricsPage


class Reporter(Protocol):
    def stats(self) -> Mapping[str, Any]: ...

    def metrics(self) -> Iterable[Metric]: ...

    def why_not_ready(self) -> list[str]: ...


def status_app(reporter: Reporter, *routes: Route) -> Starlette:
    def readiness() -> Response:
        reasons = reporter.why_not_ready()
        return JSONResponse({"ready": not reasons, "reasons": reasons}, 503 if reasons else 200)

    return Starlette(
        routes=[
            page("/healthz", lambda: JSONResponse({"alive": True})),
            page("/readyz", readiness),
            page("/metrics", MetricsPage(reporter.metrics).render),
            page("/api/v1/stats", lambda: JSONResponse(reporter.stats())),
            *routes,
        ]
    )


def page(path: str, render: Callable[[], Response]) -> Route:
    async def endpoint(request: Request) -> Response:
        return render()

    return Route(path, endpoint)
