"""The engine's zones as Python sees them, for callers that pick a server themselves."""

from collections.abc import Iterable

import numpy as np

from cdn_core.compiled.bundle import rebind
from cdn_core.engine import entry_points
from cdn_core.engine.state import BLIND, ISOLATED, ZONE, State, records
from cdn_core.scenario.cluster import Cluster
from cdn_core.scenario.zones import NO_ZONE


class Zones:
    """Answers by the same rules as `scope`, which compiled code uses."""

    def __init__(self, st: State, cluster: Cluster | None) -> None:
        """Give a new state the zones of `cluster`."""
        self._st = st
        self._is_exclusive = [
            False,
            *(zone.exclusive for zone in (cluster.zones if cluster else ())),
        ]
        rebind(st, "zones", records(len(self._is_exclusive), ZONE))
        st.zones["is_exclusive"] = self._is_exclusive
        st.config.cross_zone_cost = cluster.cross_zone_cost if cluster else 0
        self._of_servers: list[int] = []
        self._config, self._present = st.config.base, st.zones["servers"]
        self.regroup()

    def __len__(self) -> int:
        """Return the number of zones, `NO_ZONE` included."""
        return len(self._is_exclusive)

    def of(self, server: int) -> int:
        return self._of_servers[server]

    def is_exclusive(self, zone: int) -> bool:
        return self._is_exclusive[zone]

    def may_send(self, server: int, zone: int) -> bool:
        """Say whether a server may send bytes to the viewers and the servers of `zone`."""
        if (own := self._of_servers[server]) == zone:
            return True
        is_isolated = self._config["zoning"][0] == ISOLATED and zone != NO_ZONE
        return not (self._is_exclusive[own] or (is_isolated and self._present[zone] > 0))

    def nearest(self, servers: Iterable[int], zone: int) -> list[int]:
        """Return those of `servers` that cost least for sending to `zone`, in their order.

        Those are the ones in that zone, if there are any, or else all that may send there.
        """
        allowed = [server for server in servers if self.may_send(server, zone)]
        if self._config["zoning"][0] == BLIND:
            return allowed
        return [server for server in allowed if self._of_servers[server] == zone] or allowed

    def known(self, zone: int) -> int:
        if not 0 <= zone < len(self._is_exclusive):
            raise ValueError(f"no zone {zone}")
        return zone

    def regroup(self) -> None:
        """Rebuild the zones' lists. Servers that are about to join must have their zones set."""
        st, servers = self._st, self._st.servers
        self._of_servers = servers["zone"].tolist()
        members = np.bincount(servers["zone"][servers["streams"] > 0], minlength=len(self))
        st.config.has_exclusive_servers = (members[self._is_exclusive] > 0).any()
        st.config.is_zoned = np.count_nonzero(members) > 1 or st.config.has_exclusive_servers
        st.zones["first"] = members.cumsum() - members
        rebind(st, "list_lengths", np.zeros((len(self), 2), np.int32))
        if st.config.is_zoned:
            for name in ("listed", "listed_at"):
                rebind(st, name, np.zeros((len(servers), 2), np.int32))
            entry_points.fill_zone_lists(st)
