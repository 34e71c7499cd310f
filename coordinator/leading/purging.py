"""A purge, which ends only once no new request can get the old bytes."""

import asyncio
import contextlib

from cdn_core import clock
from cdn_core.http_caching.errors import HttpError
from cdn_core.protocol.data_center_link import Purge
from coordinator.data_center_client import DataCenterError
from coordinator.leading.leadership import Leadership

_SAVE_SECONDS = 5


async def purge(leadership: Leadership, asked: Purge) -> int:
    """Return the number of contents that were known. Raises HttpError if it has to be repeated."""
    term, region = leadership.term, leadership.region
    if term is None or region is None:
        raise HttpError(503, "; ".join(leadership.why_not_ready()))
    count, last_use = await region.catalog.purge(asked)
    with contextlib.suppress(DataCenterError):
        await term.context.issuer.data_center.purge(asked)
    try:
        async with asyncio.timeout(_SAVE_SECONDS):
            await term.context.saver.saved(region)
            last_ticket = max(last_use, await term.lease.rivals_gone_at())
    except TimeoutError:
        why = "; ".join(leadership.why_not_ready()) or "Redis is slow"
        raise HttpError(503, f"the purge might not hold, so repeat it: {why}") from None
    # Redirects from before are still on their way, also to edges that no longer hear this leader.
    await asyncio.sleep(last_ticket + term.context.issuer.ticket_seconds - clock.monotonic())
    return count
