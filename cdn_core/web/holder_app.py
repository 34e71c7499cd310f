"""The routes that the edge server and the data center both have."""

import re
from collections.abc import Awaitable, Callable, Iterable, Mapping
from typing import Any, Protocol

from prometheus_client.core import Metric
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from cdn_core.web.metrics import MetricsPage
from cdn_core.web.replies import DEFAULT_REGION, split_query

# The region is in the path so that it survives a relative link.
_CONTENT_PATH = re.compile(r"(?:/regions/([^/]+))?/content/(.*)", re.DOTALL)

ServeContent = Callable[[Scope, Receive, Send, str, str], Awaitable[None]]
"""Also takes the region and the content's id."""


class Holder(Protocol):
    def stats(self) -> Mapping[str, Any]: ...

    def metrics(self) -> Iterable[Metric]: ...

    def why_not_ready(self) -> list[str]: ...


def holder_app(holder: Holder, serve_content: ServeContent, *routes: Route) -> ASGIApp:
    def readiness() -> Response:
        reasons = holder.why_not_ready()
        return JSONResponse({"ready": not reasons, "reasons": reasons}, 503 if reasons else 200)

    others = Starlette(
        routes=[
            _page("/healthz", lambda: JSONResponse({"alive": True})),
            _page("/readyz", readiness),
            _page("/metrics", MetricsPage(holder.metrics).render),
            _page("/api/v1/stats", lambda: JSONResponse(holder.stats())),
            *routes,
        ]
    )

    async def app(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and (match := _CONTENT_PATH.match(scope["path"])):
            query, _ = split_query(scope)
            content_id = match[2] if query is None else f"{match[2]}?{query}"
            await serve_content(scope, receive, send, match[1] or DEFAULT_REGION, content_id)
        else:
            await others(scope, receive, send)

    return app


def _page(path: str, render: Callable[[], Response]) -> Route:
    async def endpoint(request: Request) -> Response:
        return render()

    return Route(path, endpoint)
