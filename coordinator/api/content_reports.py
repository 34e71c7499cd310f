"""The state of a content, which for a cut content is summed up from the state of its slices."""

import asyncio
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdn_core.policies import virtual
from cdn_core.slices import slice_count
from coordinator.api.schemas import ContentState, HeldPart
from coordinator.catalog.catalog import Entry
from coordinator.routing.region import Region

MAX_PARTS = 64
"""More parts show more detail of a scattered content, and make a page of contents longer."""
_SLICES_AT_ONCE = 2000
"""Viewers get their turn between two contents once so many slices have been looked at."""


async def content_states(region: Region, ids: Iterable[str]) -> list[ContentState]:
    """Leave out any content that is not in the catalog by the time that its turn comes."""
    states, filling, work = [], _filling(region), 0
    for content_id in ids:
        if work >= _SLICES_AT_ONCE:
            await asyncio.sleep(0)
            filling, work = _filling(region), 0
        if entry := region.catalog.by_id.get(content_id):
            describe = _of_cut_content if entry.slice_size else _of_whole_content
            states.append(state := describe(region, entry, filling))
            work += state.slices
    return states


def _filling(region: Region) -> Counter[int]:
    """Count the pull-throughs under way, which the engine counts as replicas from their start."""
    return Counter(c for server in region.membership.servers.values() for c in server.fills)


def _of_whole_content(region: Region, entry: Entry, filling: Counter[int]) -> ContentState:
    column, c, size = region.engine.column, entry.number, entry.size
    replicas = max(column("replicas")[c] - filling[c], 0)
    return ContentState(
        **dict(entry.content),
        **_availability(region, c),
        replicas=replicas,
        in_service=column("in_service")[c],
        losses=column("losses")[c],
        slice_size=0,
        slices=1,
        stored_slices=min(replicas, 1),
        stored_bytes=size if replicas else 0,
        held=[HeldPart(start=0, stop=size, stored_bytes=size, replicas=replicas)]
        if replicas
        else [],
    )


def _of_cut_content(region: Region, entry: Entry, filling: Counter[int]) -> ContentState:
    column, slices = region.engine.column, slice_count(entry.size, entry.slice_size)
    known = sorted(
        (span.start, c, filling.get(c, 0)) for c, span in region.catalog.slices_of(entry)
    )
    starts, numbers, fills = np.array(known, np.int64).reshape(-1, 3).T
    replicas = np.maximum(column("replicas")[numbers] - fills, 0)
    held = held_parts(entry.size, entry.slice_size, starts, replicas)
    # A slice that nobody has asked for may have no number, and then it is the scarcest.
    scarcest = int(numbers[replicas.argmin()]) if len(known) == slices else None
    return ContentState(
        **dict(entry.content),
        **_availability(region, scarcest),
        replicas=0 if scarcest is None else replicas.min(),
        in_service=column("in_service")[numbers].sum(),
        losses=column("losses")[numbers].sum(),
        slice_size=entry.slice_size,
        slices=slices,
        stored_slices=np.count_nonzero(replicas),
        stored_bytes=sum(part.stored_bytes for part in held),
        held=held,
    )


def _availability(region: Region, number: int | None) -> dict[str, Any]:
    if number is None:
        return {"available": 0, "z_star": 0.0, "virtual_loss_probability": 0.0}
    terms = virtual.report(region.engine, number)
    return {
        "available": region.engine.available(number, 1)[0],
        "z_star": terms.z_star,
        "virtual_loss_probability": terms.probability,
    }


def held_parts(
    size: int, slice_size: int, starts: NDArray[np.int64], replicas: NDArray[np.int64]
) -> list[HeldPart]:
    """Describe the slices that begin at `starts`, which rise, and have so many replicas each.

    Neighbours with equally many replicas make one part. If that gives too many parts, the content
    is divided into equal sections instead, and the stored slices of each section make one part.
    """
    starts, replicas = starts[replicas > 0], replicas[replicas > 0]
    if not len(starts):
        return []
    stops = np.minimum(starts + slice_size, size)
    is_apart = (starts[1:] != stops[:-1]) | (replicas[1:] != replicas[:-1])
    if is_apart.sum() >= MAX_PARTS:
        sections = starts // slice_size * MAX_PARTS // slice_count(size, slice_size)
        is_apart = sections[1:] != sections[:-1]
    firsts = np.flatnonzero(np.append(True, is_apart))
    columns = (
        starts[firsts],
        np.maximum.reduceat(stops, firsts),
        np.add.reduceat(stops - starts, firsts),
        np.minimum.reduceat(replicas, firsts),
    )
    return [
        HeldPart(start=start, stop=stop, stored_bytes=stored, replicas=fewest)
        for start, stop, stored, fewest in np.stack(columns, axis=1).tolist()
    ]
