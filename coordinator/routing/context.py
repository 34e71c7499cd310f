"""What the parts of a region's routing share."""

from dataclasses import dataclass, field

from cdn_core.engine import Engine
from cdn_core.protocol.tickets import clock_ms
from cdn_core.recent import Recent
from coordinator.catalog.catalog import Catalog, Entry
from coordinator.routing.membership import Membership
from coordinator.routing.overbooking import Overbooking
from coordinator.routing.ticket_issuer import TicketIssuer
from coordinator.routing.unsaved_changes import UnsavedChanges
from coordinator.routing.zone_meter import Keys, ZoneMeter
from coordinator.state.counters import Counters

_RECENT_TICKETS = 16_384


def recent_tickets() -> Recent[str, str]:
    """Something about each of the latest tickets."""
    return Recent(_RECENT_TICKETS)


@dataclass(frozen=True, slots=True)
class RoutingContext:
    engine: Engine
    catalog: Catalog
    membership: Membership
    issuer: TicketIssuer
    unsaved: UnsavedChanges
    counters: Counters
    overbooking: Overbooking
    meter: ZoneMeter
    unclaimed: Recent[str, str] = field(default_factory=recent_tickets)
    """The purposes of the tickets that have lately run out unused, whose viewers may yet come."""
    orphaned: Recent[str, Keys] = field(default_factory=lambda: Recent(_RECENT_TICKETS))
    """The paths of the leases whose edges have lately left, and whose rest may yet be rerouted."""
    began_ms: float = field(default_factory=clock_ms)

    def engine_time(self, now_ms: float) -> float:
        return (now_ms - self.began_ms) / self.catalog.mean_service_ms

    def note_wrong_bytes(self, session: str, entry: Entry) -> None:
        """Pass on that the holder with this session has sent wrong bytes of an entry."""
        if (node := self.membership.by_session.get(session)) and node.on_wrong_bytes:
            node.on_wrong_bytes(entry)

    def count_ordered_from_origin(self, size: int, zone: int) -> None:
        self.counters.origin_bytes += (expected := self.catalog.forecast(size))
        if expected and self.meter.has_zones:
            self.meter.add(self.meter.origin[zone], expected)

    def count_asked(self, size: int, zone: int, path: Keys = ()) -> None:
        """Count bytes for a viewer in `zone`, which reach it along `path`."""
        self.counters.bytes += size
        if self.meter.has_zones:
            self.meter.add(self.meter.asked[zone] + path, size)

    def take_back(self, unsent: int, zone: int, path: Keys = ()) -> None:
        self.counters.correct(unsent)
        if self.meter.has_zones:
            self.meter.take_back(self.meter.asked[zone] + path, unsent)
