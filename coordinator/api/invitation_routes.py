"""The part of the API that invites edges, lists them and revokes their keys."""

import contextlib
from collections.abc import Iterator

from fastapi import APIRouter, HTTPException

from coordinator.api.region_routes import GUARDED, TheCoordinator, Window, problems, zone_named
from coordinator.api.reports import invited_edge
from coordinator.api.schemas import InvitedEdge, Issued, NewInvitation, Page
from coordinator.state.redis_client import RedisProblem

routes = APIRouter(
    prefix="/api/v1/invitations", dependencies=GUARDED, responses=problems(401, 422, 503)
)


@routes.get("")
async def invitations(coordinator: TheCoordinator, window: Window) -> Page[InvitedEdge]:
    """List the invited edges, and why any of them gets no traffic. This needs the token too."""
    known = coordinator.enrolment.invitations
    if not known.is_loaded:
        raise HTTPException(503, "the invitations have not been read from Redis yet")
    names = sorted(known.by_name)[window.offset : window.offset + window.limit]
    items = [invited_edge(coordinator, known.by_name[name]) for name in names]
    return Page(total=len(known.by_name), offset=window.offset, items=items)


@routes.post("", responses=problems(400, 409, 413))
async def invite(asked: NewInvitation, coordinator: TheCoordinator) -> Issued:
    """Issue the `key` for one `name` at one `address`, and void that name's earlier key."""
    asked.zone = zone_named(coordinator, asked.zone)
    with _reporting_redis_problems():
        key = await coordinator.enrolment.invite(coordinator.leadership.region, **dict(asked))
    return Issued(**dict(asked), key=key)


@routes.delete("/{name}", responses=problems(404))
async def revoke(name: str, coordinator: TheCoordinator) -> InvitedEdge:
    """Void that name's key. The answer comes once Redis has the change."""
    with _reporting_redis_problems():
        return invited_edge(coordinator, await coordinator.enrolment.revoke(name))


@contextlib.contextmanager
def _reporting_redis_problems() -> Iterator[None]:
    try:
        yield
    except RedisProblem as problem:
        raise HTTPException(
            503, f"this might not outlast a restart, so repeat it: {problem}"
        ) from None
