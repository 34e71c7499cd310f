"""The bytes that a region's coordinator has counted for the data center, but that were not sent."""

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
            unsent = (ticket.size if is_copy else ticket.asked) - sent_bytes
            correction.bytes += 0 if is_copy else unsent
            correction.origin_bytes += unsent * is_from_origin

    def take(self, region: str) -> ByteCorrection | None:
        correction, self._by_region[region] = self._by_region.get(region), ByteCorrection()
        return correction
