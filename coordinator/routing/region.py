"""A region under one catalog: the engine, and the parts of routing that are built around it."""

import numpy as np
from numpy.typing import NDArray

from cdn_core import clock
from cdn_core.engine import Engine
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.seeds import generator
from coordinator.access_log import AccessLog
from coordinator.catalog.catalog import Catalog
from coordinator.routing.context import RoutingContext
from coordinator.routing.edge_events import EdgeEvents
from coordinator.routing.initial_placement import InitialPlacement
from coordinator.routing.membership import Membership
from coordinator.routing.overbooking import Overbooking
from coordinator.routing.policy_switching import PolicySwitch
from coordinator.routing.releases import Releases
from coordinator.routing.replication import Replicator
from coordinator.routing.rerouting import Rerouter
from coordinator.routing.router import Router
from coordinator.routing.ticket_issuer import TicketIssuer
from coordinator.routing.unsaved_changes import UnsavedChanges
from coordinator.routing.zone_meter import ZoneMeter
from coordinator.state.changes import Changes, Snapshot
from coordinator.state.counters import Counters


class Region:
    def __init__(
        self,
        scenario: Scenario,
        catalog: Catalog,
        issuer: TicketIssuer,
        saved: Snapshot,
        access_log: AccessLog | None = None,
    ) -> None:
        """This costs as much as the catalog is long, and may compile, so it belongs in a thread."""
        self.catalog = catalog
        self.membership = membership = Membership(scenario, len(catalog.footprints))
        rng = generator(scenario.seed, "engine")
        self.engine = engine = Engine(
            catalog.footprints, rng, is_sized=membership.is_sized, cluster=scenario.cluster
        )
        engine.configure(typical_size=catalog.typical_size, copy_time=scenario.cluster.copy_time)
        self.unsaved = UnsavedChanges(engine, catalog)
        overbooking = Overbooking(engine, membership.servers, scenario.is_paced)
        self.meter = ZoneMeter(scenario.cluster, saved.counters)
        context = RoutingContext(
            engine,
            catalog,
            membership,
            issuer,
            self.unsaved,
            saved.counters,
            overbooking,
            self.meter,
        )
        self.replicator = Replicator(context, scenario.cluster.copy_time)
        catalog.bind(engine, self.replicator, saved)
        self.unsaved.restore(saved)
        self.policy_switch = PolicySwitch(scenario, engine, saved)
        self.unsaved.checkpoint.restore(saved)
        self.router = Router(scenario, context, self.replicator, access_log)
        releases = Releases(context, self.replicator)
        self.rerouter = Rerouter(context, self.router, releases)
        self.placement = InitialPlacement(context, self.replicator, scenario.seed)
        self.edges = EdgeEvents(context, self.replicator, self.placement, releases)
        self.losses_at_start = clock.monotonic(), self.losses()
        self._counters, self._counted_virtual_losses = saved.counters, 0
        self.replicator.pause(False)

    @property
    def scenario(self) -> Scenario:
        """The scenario, with the policy that is in force."""
        return self.policy_switch.scenario

    @property
    def counters(self) -> Counters:
        self._count_virtual_losses()
        return self._counters

    def losses(self) -> NDArray[np.int32]:
        """A copy of each content's count of losses, for subtracting from a later copy.

        The counts wrap around at 32 bits, which halves their memory and leaves differences right.
        """
        return self.engine.column("losses").astype(np.int32)

    def close(self) -> None:
        """Let go of every edge. They will announce themselves to whoever leads next."""
        self._count_virtual_losses()
        for node in list(self.membership.nodes.values()):
            self.edges.leave(node)

    def call_off_orders(self) -> None:
        self.replicator.pause(True)
        for order in self.replicator.call_off():
            self.placement.on_ended(order.server, order.move.content, False)

    def start_over(self) -> None:
        """Have the next saves write everything again."""
        self.unsaved.start_over()
        self.meter.start_over()

    def take_changes(self) -> Changes:
        changes, switch = self.unsaved.take_changes(), self.policy_switch
        changes.policies = {"in_force": switch.chosen, "configured": switch.configured}
        changes.counters = self.counters.without_zones()
        changes.zone_counts = self.meter.take_changes()
        return changes

    def snapshot(self) -> Snapshot:
        """The state for the next catalog's region, with the same counters. A thread may call it."""
        saved, switch = self.unsaved.everything(), self.policy_switch
        saved.policy, saved.configured_policy = switch.chosen, switch.configured
        saved.counters = self._counters
        return saved

    def _count_virtual_losses(self) -> None:
        self._counters.virtual_losses += self.engine.virtual_losses - self._counted_virtual_losses
        self._counted_virtual_losses = self.engine.virtual_losses
