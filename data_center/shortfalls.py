"""What a region's coordinator has counted, but was never sent."""

from cdn_core.protocol.messages import Shortfall
from cdn_core.protocol.tickets import NO_VIEWER, PROBE, REST, SEED, Ticket
from cdn_core.web.delivery import Delivery


class Shortfalls:
    def __init__(self) -> None:
        self._by_region: dict[str, Shortfall] = {}

    def note(self, region: str, ticket: Ticket, delivery: Delivery) -> None:
        """A viewer who asks here for more than at the coordinator makes it negative."""
        shortfall = self._by_region.get(region)
        if shortfall is None or ticket.purpose in (SEED, REST, PROBE):
            return
        if ticket.asked == NO_VIEWER:
            shortfall.to_edges += delivery.unsent_bytes
        else:
            shortfall.to_viewers += ticket.asked - delivery.sent_bytes

    def take(self, region: str) -> Shortfall | None:
        shortfall, self._by_region[region] = self._by_region.get(region), Shortfall()
        return shortfall
