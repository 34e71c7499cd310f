"""A region under one catalog: its members, what they report, and what Redis must be told."""

import logging
import math
import time
from dataclasses import replace

import numpy as np

from cdn_core.engine import Inventories
from cdn_core.errors import InputError
from cdn_core.policies import adopt
from cdn_core.protocol import messages
from cdn_core.scenario.policy import Policy
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand
from coordinator import moves
from coordinator.counters import Counters
from coordinator.filling import Filler
from coordinator.fleet import Lease, Node, Server
from coordinator.router import Order, Router
from coordinator.store import Snapshot

log = logging.getLogger(__name__)

_LEAST_MOVES = 256
"""Losses begin no copy while this many are under way, or one for each server if that is more."""
_REMEMBER_SECONDS = 600
"""How long an absent server's inventory is kept, to be put back if it returns without it."""


class Region:
    def __init__(self, scenario: Scenario, demand: Demand, router: Router, saved: Snapshot) -> None:
        self.scenario, self.demand, self.router = scenario, demand, router
        self.engine = router.engine
        self.filler = Filler(router, demand, scenario.seed)
        self.nodes: dict[str, Node] = {}
        self.paused = False
        self._configured_policy = scenario.policy
        self._placement = dict(saved.placement)
        self._absent_since = dict.fromkeys(saved.placement, time.monotonic())
        self._changed: set[Server] = set()
        self._saved_up_to = 0
        self._restore(saved)
        self.losses_at_start = time.monotonic(), self.engine.column("losses").copy()
        self.pause(False)

    @property
    def counters(self) -> Counters:
        counters = self.router.counters
        counters.virtual_losses = self._earlier_virtual_losses + self.engine.virtual_losses
        return counters

    def set_policy(self, policy: Policy) -> None:
        """A rule is code, so only the scenario file may name one."""
        for key in ("rule", "file"):
            if getattr(policy, key) not in (None, getattr(self._configured_policy, key)):
                raise InputError(f"policy.{key} can only be set in the coordinator's scenario")
        scenario = Scenario.model_validate({**dict(self.scenario), "policy": policy})
        adopt(self.engine, policy)
        self.scenario = scenario

    def pause(self, paused: bool) -> None:
        """Routing goes on, but no replica moves."""
        self.paused = paused
        self.engine.limit_moves(0 if paused else max(_LEAST_MOVES, self.engine.servers))

    def join(self, hello: messages.Hello) -> Node:
        if earlier := self.nodes.get(hello.node):
            self.leave(earlier)
        node = self.nodes[hello.node] = Node(hello)
        kept = Inventories.of(self._sift(node, *each) for each in enumerate(hello.servers))
        for index, number in enumerate(self.engine.join(self.router.slots, 1, kept)):
            server = self.router.servers[number] = Server(node, index, number)
            node.servers.append(server)
            self._absent_since.pop(server.name, None)
            # What a server has merely lost stays on record, so that it can be put back.
            if not hello.servers[index].stored.keys() < set(self._placement.get(server.name, ())):
                self._changed.add(server)
            if (service := hello.servers[index].service) and not self.engine.busy_streams(number):
                entry = self.router.by_id.get(service.content or "")
                server.lease = Lease(
                    service.serial, None, -math.inf, entry.number if entry else None
                )
                self.engine.resume_service(number, server.lease.content)
        self.router.submit(self.engine.collect())
        self.filler.welcome(node.servers)
        log.info("joined", extra={"node": node.name, "servers": len(node.servers)})
        return node

    def leave(self, node: Node) -> None:
        if node.gone.is_set():
            return
        for server in node.servers:
            self._absent_since[server.name] = time.monotonic()
            serving = [server.lease.content if server.lease else None]
            self.engine.leave(server.id, serving[: self.engine.busy_streams(server.id)])
            del self.router.servers[server.id]
        del self.nodes[node.name]
        node.gone.set()
        log.info("left", extra={"node": node.name, "servers": len(node.servers)})

    def close(self) -> None:
        """Let go of every edge. They will announce themselves to whoever comes next."""
        for node in list(self.nodes.values()):
            self.leave(node)

    def receive(self, node: Node, message: messages.FromEdge) -> None:
        match message:
            case messages.Released():
                self.router.on_released(node.servers[message.server], message)
            case messages.Pong():
                node.unanswered_pings = 0
                node.clock.sample(message.ping_sent, message.now)
                self.router.reclaim(node, message)
            case messages.Copied():
                self._on_copied(node.servers[message.server], message)
            case messages.Dropped():
                server, content = node.servers[message.server], self.router.by_id[message.content]
                self.engine.drop(server.id, content.number)
                self.filler.repair(server, content.number)
                self._changed.add(server)

    def fill(self) -> None:
        if not self.paused:
            self.filler.plan(self.scenario, self._placement)
            self.filler.advance()

    def take_orders(self) -> list[Order]:
        orders, self.router.orders = self.router.orders, []
        self.router.orders_waiting.clear()
        self._changed.update(order.server for order in orders)
        return orders

    def carry_out(self, orders: list[Order]) -> None:
        copy_ms = self.scenario.cluster.copy_time * self.router.mean_service_ms
        for order in orders:
            if not moves.send(self.router, order, copy_ms):
                self._changed.add(order.server)

    def call_off(self, orders: list[Order]) -> None:
        for order in reversed(orders):
            moves.undo(self.router, order)
            self.filler.on_ended(order.server, order.move.content, False)
            self._changed.add(order.server)

    def snapshot(self, *, whole: bool) -> Snapshot:
        """What has changed since the last one, or everything."""
        entries, lost_at = self.router.entries, self.engine.column("lost_at")
        recent = np.arange(len(entries)) if whole else np.flatnonzero(lost_at > self._saved_up_to)
        self._saved_up_to = int(self.engine.state.tally.last_loss)
        names = [entries[c].content.id for c in recent]
        changed = {
            server.name: [entries[c].content.id for c in self.engine.inventory(server.id)]
            for server in self._changed
            if server.present
        }
        self._changed.clear()
        self._placement.update(changed)
        return Snapshot(
            policy=self.scenario.policy,
            configured_policy=self._configured_policy,
            counters=replace(self.counters, losses_by_reason=dict(self.counters.losses_by_reason)),
            lrl=dict(zip(names, lost_at[recent].tolist(), strict=True)),
            losses=dict(zip(names, self.engine.column("losses")[recent].tolist(), strict=True)),
            forgotten=self._forget_absentees(),
            placement=dict(self._placement) if whole else changed,
        )

    def _restore(self, saved: Snapshot) -> None:
        self.router.counters = saved.counters
        self._earlier_virtual_losses = saved.counters.virtual_losses
        lost_at, losses = self.engine.column("lost_at"), self.engine.column("losses")
        for name, stamp in saved.lrl.items():
            if entry := self.router.by_id.get(name):
                lost_at[entry.number], losses[entry.number] = stamp, saved.losses.get(name, 0)
        self.engine.state.tally.last_loss = max(lost_at.max(), 0)
        # A policy set over HTTP outlives a restart, but not an edit of the scenario's own.
        is_current = saved.configured_policy == self._configured_policy
        self.set_policy(saved.policy if saved.policy and is_current else self._configured_policy)

    def _sift(self, node: Node, index: int, inventory: messages.Inventory) -> list[int]:
        """The announced replicas that are current and fit. The edge is told to drop the rest."""
        kept: list[int] = []
        for name, version in inventory.stored.items():
            entry = self.router.by_id.get(name)
            if entry and entry.version == version and len(kept) < self.router.slots:
                kept.append(entry.number)
            else:
                node.outbox.post(messages.Evict(server=index, content=name))
        return kept

    def _on_copied(self, server: Server, report: messages.Copied) -> None:
        content = self.router.by_id[report.content].number
        self.engine.end_move(server.id, content, arrived=report.arrived)
        self.router.submit(self.engine.collect())
        self.router.counters.failed_copies += not report.arrived
        self._changed.add(server)
        self.filler.on_ended(server, content, report.arrived)
        if report.arrived and not self.paused:
            self.filler.advance()

    def _forget_absentees(self) -> list[str]:
        forgotten, horizon = [], time.monotonic() - _REMEMBER_SECONDS
        for name, since in self._absent_since.items():
            if since > horizon:
                break
            forgotten.append(name)
        for name in forgotten:
            del self._absent_since[name]
            self._placement.pop(name, None)
        return forgotten
