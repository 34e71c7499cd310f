"""What a region has done so far. Redis keeps these across restarts."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any

from cdn_core.protocol.tickets import LOSS_REASONS, REFUSED


@dataclass(slots=True)
class Counters:
    sent_to_edges: int = 0
    """This includes the requests that an edge then refused, which are losses."""
    losses_by_reason: dict[str, int] = field(default_factory=lambda: dict.fromkeys(LOSS_REASONS, 0))
    later_slices: int = 0
    later_slice_losses: int = 0
    """A request is a hit or a loss by its first slice. These two count the slices after that."""
    virtual_losses: int = 0
    origin_copies: int = 0
    peer_copies: int = 0
    placement_copies: int = 0
    failed_copies: int = 0
    unclaimed_tickets: int = 0
    abandoned: int = 0
    completed: int = 0
    hold_seconds: float = 0.0
    service_seconds: float = 0.0
    bytes: int = 0
    origin_bytes: int = 0
    unsent_bytes: int = 0
    unsent_origin_bytes: int = 0
    """What was taken back from `bytes` and `origin_bytes`. Metrics add it, so they never fall."""
    peer_bytes: int = 0
    data_center_bytes: int = 0
    not_stored_by_reason: dict[str, int] = field(default_factory=dict)
    not_stored_bytes_by_reason: dict[str, int] = field(default_factory=dict)
    bytes_by_class: dict[str, int] = field(default_factory=dict)
    by_zone: dict[str, int] = field(default_factory=dict)
    unsent_by_zone: dict[str, int] = field(default_factory=dict)
    """The zones' counts of bytes, and what was taken back from each, under `ZoneMeter`'s keys."""

    @property
    def losses(self) -> int:
        return sum(self.losses_by_reason.values())

    @property
    def requests(self) -> int:
        return self.edge_served + self.losses

    @property
    def edge_served(self) -> int:
        return self.sent_to_edges - self.losses_by_reason[REFUSED]

    @property
    def byte_offload(self) -> float:
        return 1 - self.origin_bytes / self.bytes if self.bytes else 0.0

    def correct(self, unsent: int, unsent_by_origin: int = 0) -> None:
        """Take back bytes that were asked for and not sent. A negative amount adds bytes."""
        self.bytes -= unsent
        self.origin_bytes -= unsent_by_origin
        self.unsent_bytes += max(unsent, 0)
        self.unsent_origin_bytes += max(unsent_by_origin, 0)

    def without_zones(self) -> "Counters":
        """A copy for a save, which has the zones' counts apart because there may be thousands."""
        return replace(self, by_zone={}, unsent_by_zone={}) + Counters()

    def __add__(self, other: "Counters") -> "Counters":
        return self._combined(other, operator.add)

    def __sub__(self, other: "Counters") -> "Counters":
        return self._combined(other, operator.sub)

    def _combined(self, other: "Counters", combine: Callable[[Any, Any], Any]) -> "Counters":
        totals: dict[str, Any] = {}
        for name in (each.name for each in fields(self)):
            mine, theirs = getattr(self, name), getattr(other, name)
            if isinstance(mine, dict):
                totals[name] = {k: combine(mine.get(k, 0), theirs.get(k, 0)) for k in mine | theirs}
            else:
                totals[name] = combine(mine, theirs)
        return Counters(**totals)
