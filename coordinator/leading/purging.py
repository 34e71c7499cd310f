"""A purge, which ends only once no new request can get the old bytes."""

import asyncio
import contextlib

from cdn_core import clock
from cdn_core.http_caching.errors import HttpError
from cdn_core.protocol.data_center_link import Purge
from coordinator.data_center_client import DataCenterError
from coordinator.leading.leadership import Leadership
from coordinator.leading.purged_names import PurgedNames

_MOST_PREFIXES = 100
"""A Purge holds so many. A prefix may have more than one reading, so it can take several."""


async def purge(leadership: Leadership, asked: Purge, names: PurgedNames | None = None) -> int:
    """Return the number of contents that were known. Raises HttpError if it has to be repeated.

    With `names`, the ids and prefixes may be URLs.
    """
    term, region = leadership.term, leadership.region
    if term is None or region is None:
        raise HttpError(503, "; ".join(leadership.why_not_ready()))
    count, last_use = 0, 0.0
    for part in _as_paths(asked, names) if names else [asked]:
        known, last_use = await region.catalog.purge(part)
        count += known
        if term.preloader:
            await term.preloader.yield_to_purge(part)
        with contextlib.suppress(DataCenterError):
            await term.context.issuer.data_center.purge(part)
    async with leadership.saving(region, "the purge"):
        last_ticket = max(last_use, await term.lease.rivals_gone_at())
    # Redirects from before are still on their way, also to edges that no longer hear this leader.
    await asyncio.sleep(last_ticket + term.context.issuer.ticket_seconds - clock.monotonic())
    return count


def _as_paths(asked: Purge, names: PurgedNames) -> list[Purge]:
    ids, prefixes = names.paths_for(asked.ids), names.paths_for(asked.prefixes)
    return [
        Purge(ids=[] if first else ids, prefixes=prefixes[first : first + _MOST_PREFIXES])
        for first in range(0, len(prefixes) or 1, _MOST_PREFIXES)
    ]
