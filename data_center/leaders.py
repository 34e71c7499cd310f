"""Who leads each region, for viewers without a ticket and for a leader that has lost Redis."""

from typing import NamedTuple

from cdn_core import clock
from cdn_core.protocol.messages import Introduction


class Leader(NamedTuple):
    url: str
    holder: str | None
    locked_at: float


class Leaders:
    """The coordinator that held a region's lock last is the one that leads it."""

    def __init__(self) -> None:
        self._by_region: dict[str, Leader] = {}

    def hear(self, caller: Introduction) -> Leader:
        claim = Leader(caller.url, caller.holder, clock.monotonic() - caller.lock_age)
        known = self._by_region.get(caller.region)
        if known is None or known.holder == claim.holder or known.locked_at <= claim.locked_at:
            self._by_region[caller.region] = claim
        return self._by_region[caller.region]

    def url(self, region: str) -> str | None:
        leader = self._by_region.get(region)
        return leader.url if leader else None
