"""What a replay has counted for each zone, and the figures that a plan makes of it."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from cdn_core.workload.demand import Floats
from cdn_core.zone_figures import ZoneBytes


class ZoneTraffic(NamedTuple):
    """The bytes of a whole replay. The first three are those of `ZoneBytes`, for each zone."""

    asked: Floats
    local: Floats
    origin: Floats
    flows: Floats
    """The bytes that each zone's servers sent to each other zone."""

    @classmethod
    def mean(cls, runs: Sequence[Self]) -> Self:
        return cls(*(np.mean(each, axis=0) for each in zip(*runs, strict=True)))

    @property
    def by_zone(self) -> list[ZoneBytes]:
        return [ZoneBytes(*row) for row in np.column_stack(self[:3]).tolist()]

    def without(self, shares: Floats, of_all: float) -> Self:
        """Give the origin these shares of what each zone's servers sent, as a spent quota does.

        `of_all` is the share of all that the servers saved the origin.
        """
        lost = shares * self.local + shares @ self.flows
        if not lost.any():
            return self
        extra = of_all * (self.asked.sum() - self.origin.sum()) * lost / lost.sum()
        kept = 1 - shares
        return type(self)(
            self.asked, self.local * kept, self.origin + extra, self.flows * kept[:, np.newaxis]
        )
