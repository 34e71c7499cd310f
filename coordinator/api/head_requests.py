"""Answering HEAD on every route that has a GET, which FastAPI does not do by itself."""

from starlette.types import ASGIApp, Receive, Scope, Send


class HeadAsGet:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") == "HEAD":
            # uvicorn still sees HEAD in its own scope, and leaves the body out.
            scope = {**scope, "method": "GET"}
        await self._app(scope, receive, send)
