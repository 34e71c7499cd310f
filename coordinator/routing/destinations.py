"""Where the bytes of a route go: to a viewer in some zone, perhaps through an edge of another."""

from typing import NamedTuple

from cdn_core.protocol.zone_tags import NO_TAG, joined_tags, split_tags, zone_tag
from cdn_core.scenario.cluster import Cluster
from cdn_core.scenario.zones import NO_ZONE


class Destination(NamedTuple):
    zone: int = NO_ZONE
    """The viewer's zone."""
    reader: int = NO_ZONE
    """The zone to which the holder sends. It is that of an edge that leads or proxies the response,
    and otherwise the viewer's."""
    tags: str = NO_TAG
    """Both zones, as a ticket spells them."""
    address: str | None = None
    """The viewer's address, if the viewer is given the ticket. A service's ticket needs no seal."""


UNZONED = Destination()


class Destinations:
    """Translates between the zones' numbers and their tags."""

    def __init__(self, cluster: Cluster) -> None:
        self._tags = [zone_tag(name) for name in cluster.zone_names]
        self._numbers = {tag: number for number, tag in enumerate(self._tags)}

    def viewer(self, zone: int, address: str | None = None) -> Destination:
        return Destination(zone, zone, self._tags[zone], address)

    def through(self, zone: int, reader: int) -> Destination:
        return Destination(zone, reader, joined_tags(self._tags[zone], self._tags[reader]))

    def tagged(self, tags: str) -> Destination:
        """A zone that the scenario no longer has counts as no zone."""
        return self.through(*(self._numbers.get(tag, NO_ZONE) for tag in split_tags(tags)))
