"""A purge, which ends only once no new request can get the old bytes."""

import asyncio
import contextlib

from cdn_core import clock
from cdn_core.protocol.editions import Purge
from cdn_core.web.replies import Refusal
from coordinator.origin import OriginError
from coordinator.service import Coordinator

_AT_ONCE = 200
"""Contents that are removed before viewers get their turn."""
_SAVE_SECONDS = 5


async def purge(coordinator: Coordinator, asked: Purge) -> int:
    """The number of contents that were known. Raises Refusal if it has to be repeated."""
    region, mandate = coordinator.region, coordinator.mandate
    if region is None or mandate is None:
        raise Refusal(503, "; ".join(coordinator.why_not_ready()))
    if (cache := region.cache) is None or region.lookups is None:
        raise Refusal(409, "only an origin's contents can be purged; reload a directory instead")
    if not (asked.ids or asked.prefixes):
        raise Refusal(422, "name at least one id or prefix")
    region.lookups.purge(asked)
    entries = cache.covered_by(asked)
    for entry in entries:
        entry.is_outdated = True
    for number, entry in enumerate(entries, 1):
        cache.remove(entry)
        if number % _AT_ONCE == 0:
            await asyncio.sleep(0)
    last_use = cache.last_withdrawn_use
    with contextlib.suppress(OriginError):
        await coordinator.origin.purge(coordinator.http, asked)
    try:
        async with asyncio.timeout(_SAVE_SECONDS):
            await coordinator.saved(region)
            last_ticket = max(last_use, await mandate.rivals_gone_at())
    except TimeoutError:
        why = "; ".join(coordinator.why_not_ready()) or "Redis is slow"
        raise Refusal(503, f"the purge might not hold, so repeat it: {why}") from None
    # Redirects from before are still on their way, also to edges that no longer hear this.
    await asyncio.sleep(last_ticket + coordinator.settings.ticket_seconds - clock.monotonic())
    return len(entries)
