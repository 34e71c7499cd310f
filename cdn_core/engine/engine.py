"""The engine as Python sees it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cdn_core.engine import custom, entries, rules, state
from cdn_core.engine.graph import deal
from cdn_core.engine.state import NOBODY, UPLOADING
from cdn_core.scenario.policy import Policy

_NO_MOVES: Sequence["Move"] = ()


class Move(NamedTuple):
    """`server` must drop `victim`, if any, and copy `content` from `source`.

    The source is a peer, which is busy until it is released, or NOBODY for the data center.
    """

    server: int
    victim: int
    content: int
    source: int


class Engine:
    """Decides who serves a request and which replicas move. It has no clock and does no I/O.

    Contents and servers are numbered from 0. Compiled code checks no bounds, so this class does.
    """

    def __init__(self, contents: int, slots: int, policy: Policy, rng: np.random.Generator) -> None:
        self.contents = contents
        self.slots = min(slots, contents)
        self.state = state.allocate(0, self.slots, contents, rng)
        self.set_policy(policy)

    @classmethod
    def load_code(cls) -> None:
        """Compile or load all compiled code now, so that no request has to wait for it."""
        rng = np.random.default_rng(0)
        engine = cls(2, 2, Policy(eviction="none"), rng)
        (server,) = engine.join(deal(np.array([1, 0]), 1, 2, rng))
        engine.request(0, 0.0)
        engine.release(server, 0.0)
        engine.seed_slot(server, 1)
        engine.end_move(server, 1, arrived=True)
        engine.drop(server, 1)
        engine.resume_service(server, None)
        engine.virtual_loss_probability(0)
        engine.leave(server)

    def set_policy(self, policy: Policy) -> None:
        if policy.eviction == "custom" and policy.rule is not None:
            self.state.rules.custom_rule = custom.load_rule(policy.rule)
        earlier, self.policy = self.state.rules.eviction, policy
        rules.encode(policy, self.state.rules)
        if self.state.rules.eviction != earlier and self.servers:
            self.state.usage[:] = 0
        self.state.contents["wanted"] = False
        self.state.tally.wanted = 0
        entries.relist(self.state)

    def limit_moves(self, limit: int) -> None:
        """Begin no move while `limit` are under way. Zero pauses adaptation."""
        self.state.tally.move_limit = limit

    def join(self, inventories: NDArray[np.int64]) -> list[int]:
        """Add one idle server for each row, which lists its contents, padded with NOBODY."""
        ordered = np.sort(inventories, axis=1)
        if ordered.shape[1] > self.slots:
            raise ValueError(f"a server stores at most {self.slots} contents")
        if ordered.size and not NOBODY <= ordered.min() <= ordered.max() < self.contents:
            raise ValueError("an inventory names an unknown content")
        if ((ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] != NOBODY)).any():
            raise ValueError("an inventory names a content twice")
        needed, capacity = self.servers + len(inventories), len(self.state.servers)
        if needed > capacity:
            self.state = state.with_room_for(self.state, max(needed, 2 * capacity))
        servers = np.flatnonzero(~self.state.servers["present"])[: len(inventories)]
        entries.join(self.state, servers, np.ascontiguousarray(inventories, np.int64))
        return [int(server) for server in servers]

    def leave(self, server: int) -> None:
        entries.leave(self.state, self._present(server))

    def request(self, content: int, now: float) -> tuple[int, Sequence[Move]]:
        """The server that is now reserved for `content`, or NOBODY, and the moves begun."""
        server, orders = entries.request(self.state, self._known(content), now)
        return server, self._collect() if orders else _NO_MOVES

    def release(self, server: int, now: float) -> Sequence[Move]:
        if self.state.idle[self._present(server)]:
            raise ValueError(f"server {server} is not busy")
        return self._collect() if entries.release(self.state, server, now) else _NO_MOVES

    def resume_service(self, server: int, content: int | None) -> None:
        """Record that a server which has just joined is already busy."""
        if not self.state.idle[self._present(server)]:
            raise ValueError(f"server {server} is busy")
        serving = UPLOADING if content is None else self._known(content)
        entries.resume_service(self.state, server, serving)

    def seed_slot(self, server: int, content: int) -> Move:
        """Begin to copy `content` from the data center into a free slot."""
        promised = self.inventory(server, incoming=True)
        if len(promised) == self.slots or content in promised:
            raise ValueError(f"server {server} has no free slot for content {content}")
        entries.seed_slot(self.state, server, self._known(content))
        return self._collect()[0]

    def end_move(self, server: int, content: int, *, arrived: bool) -> bool:
        """Finish or abort a move. False if it was not under way."""
        return entries.end_move(self.state, self._present(server), self._known(content), arrived)

    def drop(self, server: int, content: int) -> None:
        entries.drop(self.state, self._present(server), self._known(content))

    def inventory(self, server: int, *, incoming: bool = False) -> list[int]:
        """The contents that a server stores, and with `incoming` those on their way too."""
        record = self.state.servers[self._present(server)]
        count = record.filled + (record.incoming if incoming else 0)
        return [int(content) for content in self.state.stored[server, :count]]

    def column(self, name: str) -> NDArray[Any]:
        """A view of one field of `state.CONTENT`, for all contents."""
        return self.state.contents[name]

    def restore_losses(self, lost_at: NDArray[np.int64], losses: NDArray[np.int64]) -> None:
        """Resume from a saved LRL order. LFL starts from that order too."""
        self.column("losses")[:] = losses
        self.column("lost_at")[:] = lost_at
        self.column("loss_score")[:] = lost_at - lost_at.max() - 1e3
        self.state.tally.last_loss = max(lost_at.max(), 0)
        entries.relist(self.state)

    @property
    def available(self) -> NDArray[np.int64]:
        return (self.state.end - self.state.first).astype(np.int64)

    def available_of(self, content: int) -> int:
        return int(self.state.end[content] - self.state.first[content])

    @property
    def servers(self) -> int:
        return int(self.state.tally.servers)

    @property
    def busy(self) -> int:
        return int(self.state.tally.busy)

    @property
    def virtual_losses(self) -> int:
        return int(self.state.tally.virtual_losses)

    @property
    def theta(self) -> float:
        return float(entries.virtual_loss_terms(self.state, 0)[0])

    def z_star(self, content: int) -> float:
        return float(entries.virtual_loss_terms(self.state, self._known(content))[1])

    def virtual_loss_probability(self, content: int) -> float:
        return float(entries.virtual_loss_terms(self.state, self._known(content))[2])

    def _collect(self) -> list[Move]:
        tally = self.state.tally
        moves = [Move(*order) for order in self.state.orders[: tally.orders].tolist()]
        tally.orders = 0
        return moves

    def _known(self, content: int) -> int:
        if not 0 <= content < self.contents:
            raise ValueError(f"no content {content}")
        return content

    def _present(self, server: int) -> int:
        present = self.state.servers["present"]
        if not (0 <= server < len(present) and present[server]):
            raise ValueError(f"no server {server}")
        return server
