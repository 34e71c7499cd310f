"""The part of the API that stores contents ahead of demand, and pins them."""

import itertools
from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException
from pydantic import BaseModel, ConfigDict, Field, StringConstraints

from cdn_core.protocol.data_center_link import Purge
from coordinator.api.region_routes import GUARDED, TheCoordinator, Window, problems, zone_named
from coordinator.api.schemas import Page
from coordinator.preloading.preloader import Preload, Preloader, State
from coordinator.service import Coordinator
from coordinator.state.pins import MAX_PINS

DEFAULT_BYTES_PER_SECOND = 100_000_000 // 8

_Path = Annotated[str, StringConstraints(max_length=16_384)]
_ZoneName = Annotated[str | None, StringConstraints(max_length=1000)]

routes = APIRouter(prefix="/api/v1", dependencies=GUARDED, responses=problems(401, 422, 503))


class NewPreload(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        use_attribute_docstrings=True,
        json_schema_extra={"examples": [{"paths": ["games/a.zip"], "replicas": 2, "pin": True}]},
    )

    paths: list[_Path] = Field(min_length=1, max_length=MAX_PINS)
    """Paths below `/content/`, spelled as viewers will ask for them."""
    replicas: int = Field(default=1, ge=1, le=10**6, strict=True)
    """The number of servers that are to store each slice."""
    zone: _ZoneName = None
    """The zone whose servers are to store them. If empty, any zone that is not exclusive."""
    pin: bool = False
    bytes_per_second: int = Field(default=DEFAULT_BYTES_PER_SECOND, ge=1000, le=10**12, strict=True)
    """The rate of all the copies together."""


class PreloadState(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)

    id: str
    state: State
    problem: str | None
    """Why it has failed."""
    contents: int
    slices: int
    replicas: int
    zone: str | None
    pin: bool
    bytes_per_second: int
    bytes: int
    """The size of all the replicas together."""
    stored_bytes: int
    """The part of `bytes` that is in place, including what was there before."""
    data_center_bytes: int
    """The size of the copies that it has ordered from the data center."""
    peer_bytes: int
    """The size of the copies that it has ordered from edges."""


class PinState(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)

    id: str
    replicas: int
    """The replicas that are pinned for the whole region, which may be none."""
    zones: dict[str, int]
    """The replicas that are pinned within each zone."""
    size: int | None
    """The content's size, if a version of it is known."""
    stored_bytes: int
    """The size of its pinned replicas together."""
    complete: bool
    problem: str | None
    """Why the missing replicas could not be made at the last try."""


class Unpin(BaseModel):
    model_config = ConfigDict(
        extra="forbid", json_schema_extra={"examples": [{"paths": ["games/a.zip"]}]}
    )

    paths: list[_Path] = Field(default=[], max_length=MAX_PINS)
    prefixes: list[_Path] = Field(default=[], max_length=100)
    zone: _ZoneName = None


class Unpinned(BaseModel):
    unpinned: int


async def _preloader(coordinator: TheCoordinator) -> Preloader:
    if (term := coordinator.leadership.term) is None or term.preloader is None:
        raise HTTPException(503, "; ".join(coordinator.leadership.why_not_ready()))
    return term.preloader


ThePreloader = Annotated[Preloader, Depends(_preloader)]


@routes.post("/preload", status_code=202, responses=problems(400, 409, 413, 502))
async def preload(
    asked: NewPreload, coordinator: TheCoordinator, preloader: ThePreloader
) -> PreloadState:
    """Begin to store `paths` on `replicas` servers each, or refuse them all. It may `pin` them."""
    zone = zone_named(coordinator, asked.zone or "")
    # Until the edges have joined, a preload would be refused wrongly, or crowd onto the first.
    if reasons := coordinator.leadership.why_not_ready():
        raise HTTPException(503, "; ".join(reasons))
    begun = await preloader.begin(
        asked.paths, asked.replicas, zone, asked.bytes_per_second, is_pinned=asked.pin
    )
    if asked.pin:
        await _save_pins(coordinator, preloader)
    return _state_of(begun)


@routes.get("/preload/{id}", responses=problems(404))
async def progress(id: str, preloader: ThePreloader) -> PreloadState:
    """How far a preload is. A new leader does not know it, and resumes it if it is posted again."""
    return _state_of(_known(preloader, id))


@routes.delete("/preload/{id}", responses=problems(404))
async def cancel(id: str, coordinator: TheCoordinator, preloader: ThePreloader) -> PreloadState:
    """Stop a preload that is under way, and take back its pins."""
    preloader.cancel(known := _known(preloader, id))
    await _save_pins(coordinator, preloader)
    return _state_of(known)


@routes.get("/pins")
async def pins(preloader: ThePreloader, window: Window) -> Page[PinState]:
    """The pins, and whether each has all its replicas. This needs the token too."""
    known, items = preloader.holdings.pins.by_id, []
    for name in itertools.islice(sorted(known), window.offset, window.offset + window.limit):
        status, entry = preloader.keeper.status(name), preloader.holdings.current(name)
        state = PinState(
            id=name,
            replicas=known[name].replicas,
            zones=known[name].zones,
            size=entry.size if entry else None,
            stored_bytes=status.stored_bytes if entry else 0,
            complete=status.is_complete and entry is not None,
            problem=status.problem,
        )
        items.append(state)
    return Page(total=len(known), offset=window.offset, items=items)


@routes.post("/unpin", responses=problems(400, 413))
async def unpin(asked: Unpin, coordinator: TheCoordinator, preloader: ThePreloader) -> Unpinned:
    """Remove the pins of `paths` and `prefixes`, everywhere or in one `zone`. The replicas stay."""
    if not (asked.paths or asked.prefixes):
        raise HTTPException(422, "name at least one path or prefix")
    # A pin may be in a zone that the scenario no longer has.
    is_pinned_there = any(asked.zone in pin.zones for pin in preloader.holdings.pins.by_id.values())
    zone = asked.zone if is_pinned_there else zone_named(coordinator, asked.zone or "")
    count = await preloader.unpin(Purge(ids=asked.paths, prefixes=asked.prefixes), zone)
    await _save_pins(coordinator, preloader)
    return Unpinned(unpinned=count)


def _known(preloader: Preloader, name: str) -> Preload:
    if (found := preloader.preloads.get(name)) is None:
        raise HTTPException(404, "this leader knows no such preload; post it again to resume it")
    return found


def _state_of(preload: Preload) -> PreloadState:
    total, copier = preload.size * preload.replicas, preload.copier
    return PreloadState(
        id=preload.id,
        state=preload.state,
        problem=preload.problem,
        contents=preload.contents,
        slices=preload.slices,
        replicas=preload.replicas,
        zone=preload.zone or None,
        pin=preload.is_pinned,
        bytes_per_second=preload.bytes_per_second,
        bytes=total,
        stored_bytes=max(total - copier.missing_bytes, 0),
        data_center_bytes=copier.copied.from_data_center,
        peer_bytes=copier.copied.from_peers,
    )


async def _save_pins(coordinator: Coordinator, preloader: Preloader) -> None:
    async with coordinator.leadership.saving(preloader.holdings.region, "the change of pins"):
        pass
