"""Finding the zone of a request's viewer, also when another service asks in the viewer's place."""

import logging
import math
from typing import NamedTuple

from cdn_core import clock
from cdn_core.errors import InputError
from cdn_core.locating import ZoneMap
from cdn_core.protocol.cluster_token import is_authorized
from cdn_core.protocol.edge_keys import invited_by
from cdn_core.protocol.routes import CREDENTIAL, VIA, VIEWER
from cdn_core.protocol.zone_tags import zone_tag
from cdn_core.scenario.cluster import Cluster
from cdn_core.scenario.networks import address_number, address_text, is_ipv4
from cdn_core.scenario.section import normalised_key
from cdn_core.scenario.zones import NO_ZONE
from cdn_core.trusted_proxies import UNKNOWN_ADDRESS
from cdn_core.web.request import Request
from coordinator.access_log import LoggedViewer
from coordinator.invited.enrolment import Enrolment
from coordinator.settings import Settings

log = logging.getLogger(__name__)

_WARNING_GAP_SECONDS = 60
_HIDDEN_IPV4_BITS, _HIDDEN_IPV6_BITS = (8, 4, 2), (80, 72, 64)
"""The access log zeroes the first of these numbers of bits that leaves an address in its zone."""


class Viewer(NamedTuple):
    zone: int = NO_ZONE
    address: str = UNKNOWN_ADDRESS
    via: str | None = None
    """The service that will read the route in the viewer's place, as in VIA."""


UNLOCATED = Viewer()
"""Every viewer of a cluster without zones."""


class Locator:
    def __init__(self, cluster: Cluster, settings: Settings, enrolment: Enrolment) -> None:
        """Raises InputError if a geo database is missing or damaged."""
        self.has_zones, self._map = bool(cluster.zones), ZoneMap(cluster)
        self.example_addresses = self._map.example_addresses()
        self._cluster, self._token, self._enrolment = cluster, settings.token, enrolment
        self._address_of = settings.trusted_proxies.numbered_viewer_of
        self._names = cluster.zone_names
        self._tags = [zone_tag(name) for name in self._names]
        self.is_logged = self.has_zones and settings.access_log is not None
        self._quiet_until = -math.inf

    def locate(self, request: Request) -> Viewer:
        if not self.has_zones:
            return UNLOCATED
        if CREDENTIAL in request.headers and (viewer := self._stated_in(request)):
            return viewer
        address, number = self._address_of(request)
        return Viewer(self._zone_at(number), address)

    def tag_of(self, viewer: Viewer) -> str:
        return self._tags[viewer.zone]

    def for_log(self, viewer: Viewer) -> LoggedViewer | None:
        if not self.is_logged:
            return None
        return LoggedViewer(self._names[viewer.zone], self._shortened_address(viewer))

    def _shortened_address(self, viewer: Viewer) -> str:
        """The viewer's address without its last bits, as far as its zone allows."""
        if (number := address_number(viewer.address)) is None:
            return UNKNOWN_ADDRESS
        for bits in _HIDDEN_IPV4_BITS if is_ipv4(number) else _HIDDEN_IPV6_BITS:
            if self._zone_at(shortened := number >> bits << bits) == viewer.zone:
                return address_text(shortened)
        return address_text(number)

    def _stated_in(self, request: Request) -> Viewer | None:
        """Believe a service with the token. An invited edge speaks for no other exclusive zone."""
        headers = request.headers
        address, via = headers.get(VIEWER, UNKNOWN_ADDRESS), headers.get(VIA)
        if is_authorized(headers[CREDENTIAL], self._token):
            return Viewer(self._zone_at(address_number(address)), address, via)
        if (who := invited_by(headers[CREDENTIAL], self._enrolment.signer)) is None:
            return None
        invitee = self._enrolment.invitees.get(who.name)
        if invitee is None or invitee.quota.who != who:
            return UNLOCATED
        zone, via = self._zone_at(address_number(address)), via and f"{who.name}/0"
        if zone != NO_ZONE and (claimed := self._cluster.zones[zone - 1]).exclusive:
            is_own = normalised_key(claimed.name) == normalised_key(invitee.quota.zone)
            return Viewer(zone, address, via) if is_own else Viewer(via=via)
        return Viewer(zone, address, via)

    def _zone_at(self, number: int | None) -> int:
        try:
            return self._map.zone_at(number)
        except InputError as error:
            if clock.monotonic() > self._quiet_until:
                self._quiet_until = clock.monotonic() + _WARNING_GAP_SECONDS
                log.error("some viewers get no zone", extra={"why": str(error)})
            return NO_ZONE
