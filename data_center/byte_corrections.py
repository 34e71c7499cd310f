"""What the data center has sent for each region, and how far its coordinator's count is off."""

from cdn_core.protocol.data_center_link import ByteCorrection
from cdn_core.protocol.tickets import NO_VIEWER, PROBE, SEED, Ticket


class ByteCorrections:
    def __init__(self) -> None:
        self._by_region: dict[str, ByteCorrection] = {}

    def note(self, region: str, ticket: Ticket, sent_bytes: int, is_from_origin: bool) -> None:
        """A viewer who asks here for more than at the coordinator makes a correction negative."""
        correction = self._by_region.get(region)
        if correction is not None and ticket.purpose not in (SEED, PROBE):
            is_copy = ticket.asked == NO_VIEWER
            unsent = (ticket.span.length if is_copy else ticket.asked) - sent_bytes
            to_viewer, from_origin = 0 if is_copy else unsent, unsent * is_from_origin
            correction.bytes += to_viewer
            correction.origin_bytes += from_origin
            if unsent and ticket.zones:
                earlier = correction.by_zones.get(ticket.zones, (0, 0))
                correction.by_zones[ticket.zones] = earlier[0] + to_viewer, earlier[1] + from_origin

    def note_sent(self, region: str, sent_bytes: int) -> None:
        if correction := self._by_region.get(region):
            correction.sent_bytes += sent_bytes

    def take(self, region: str) -> ByteCorrection | None:
        correction, self._by_region[region] = self._by_region.get(region), ByteCorrection()
        return correction
