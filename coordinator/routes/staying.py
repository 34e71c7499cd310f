"""Answering a holder that asks for a new ticket for a player which must stay with it."""

import re

from starlette.types import Scope, Send

from cdn_core.web.renewal import DATA_CENTER, NO_FREE_STREAM
from cdn_core.web.replies import redirect, refuse
from coordinator.routing.entries import Entry
from coordinator.routing.region import Region

_PLACE = re.compile(r"([^/]+)/(\d{1,9}) (\S+)", re.ASCII)


async def keep_in_place(
    scope: Scope, send: Send, region: Region, entry: Entry, asked: int, place: str
) -> None:
    url = None
    if place == DATA_CENTER:
        url = region.router.keep_at_data_center(entry, asked)
    elif match := _PLACE.fullmatch(place):
        node, index = region.nodes.get(match[1]), int(match[2])
        if node and index < len(node.servers):
            is_stored = match[3] == entry.version
            url = region.router.keep_at(node.servers[index], entry, asked, is_stored=is_stored)
    if url is None:
        await refuse(send, NO_FREE_STREAM, "that server has no free stream")
    else:
        await redirect(scope, send, url)
