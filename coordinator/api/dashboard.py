"""The dashboard's routes. Its page and its data belong together, and are not part of the API."""

from importlib.util import find_spec
from pathlib import Path

from fastapi import FastAPI, Response
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

from coordinator.api.dashboard_data import DashboardData
from coordinator.service import Coordinator

_PAGE = Path(__file__).with_name("page")
_CONTENT_SECURITY_POLICY = (
    "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:;"
    " frame-ancestors 'none'"
)


def add_to(app: FastAPI, coordinator: Coordinator) -> None:
    overview = DashboardData(coordinator)

    @app.get("/", include_in_schema=False)
    async def page() -> Response:
        return FileResponse(
            _PAGE / "index.html", headers={"content-security-policy": _CONTENT_SECURITY_POLICY}
        )

    @app.get("/dashboard/data", include_in_schema=False)
    async def data() -> Response:
        return Response(
            await overview.json(), 200, {"cache-control": "no-store"}, "application/json"
        )

    app.mount("/dashboard/plotly", StaticFiles(directory=_plotly_folder()))
    app.mount("/dashboard", StaticFiles(directory=_PAGE))


def _plotly_folder() -> Path:
    """Find Plotly's JavaScript without importing the package, which is slow to load."""
    spec = find_spec("plotly")
    assert spec is not None and spec.origin is not None
    return Path(spec.origin).with_name("package_data")
