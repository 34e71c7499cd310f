"""`/content` and `/relay` as OpenAPI describes them. `coordinator/serving` answers them."""

from typing import Any

from fastapi import APIRouter, HTTPException, Response

from cdn_core.protocol.urls import CONTENT, RELAY

routes = APIRouter(default_response_class=Response)

_TEXT = {"content": {"text/plain": {"schema": {"type": "string"}}}}
_REFUSALS: dict[int | str, dict[str, Any]] = {
    404: {"description": "No such content.", **_TEXT},
    503: {"description": "Neither a leader nor the data center answers.", **_TEXT},
}


@routes.get(CONTENT + "{id:path}", status_code=307, responses=_REFUSALS, name="route a request")
async def _content(id: str) -> None:
    """Redirect to a free holder, or else to the data center or to an edge that will fetch it."""
    raise HTTPException(404)  # Only a request that percent-encodes `content` gets here.


@routes.get(RELAY + "{id:path}", responses=_REFUSALS, name="relay a request")
async def _relay(id: str) -> None:
    """Route as `/content` does, and pass the bytes through the coordinator."""
    raise HTTPException(404)
