"""A fair contest: heats pick the best rivals, and a final on another seed measures them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import edgecdn
from cdn_core.workload.demand import Floats
from edgecdn.studies.intervals import half_width
from edgecdn.studies.results import SimulationResult

CACHES = ("lru", "lfu", "sieve", "s3-fifo", "hashing")
"""They pull misses through."""
LOSS_DRIVEN = (
    *("myopic", "random-virtual", "lrl-virtual", "lfl-virtual", "lrl-peer"),
    *("lrl,copy_source=through", "lrl-virtual,copy_source=through"),
)
STATIC = ("optimal,matching=scarcity", "optimal,matching=least-loaded")
"""They know the popularities, which no online policy does."""
RUNS = 4
TOLERANCE = 0.03


class Entrant(NamedTuple):
    policy: str
    result: SimulationResult

    @property
    def share(self) -> float:
        """The origin's: of the bytes on a fleet, and of the requests where storage is in slots."""
        return 1 - self.result.byte_offload if self._is_sized else self.result.origin_load

    @property
    def interval(self) -> tuple[float, float]:
        low, high = self.result.byte_offload_interval
        return (1 - high, 1 - low) if self._is_sized else self.result.origin_load_interval

    @property
    def run_shares(self) -> Floats:
        return 1 - self.result.run_byte_offloads if self._is_sized else self.result.run_origin_loads

    @property
    def peer_share(self) -> float:
        r = self.result
        return r.peer_bytes / r.bytes if self._is_sized else r.peer_copies / r.requests

    @property
    def _is_sized(self) -> bool:
        return self.result.scenario.cluster.fleet is not None


class Contest(NamedTuple):
    ours: Entrant
    best: list[Entrant]
    """Of each field."""

    def lead_over(self, rival: Entrant) -> int:
        """1 or -1 if the 95% interval of the paired difference leaves out zero, and otherwise 0."""
        gains = rival.run_shares - self.ours.run_shares
        return int(gains.mean() > half_width(gains)) - int(gains.mean() < -half_width(gains))

    def is_lost_to(self, rival: Entrant) -> bool:
        return self.lead_over(rival) < 0 and self.ours.share > (1 + TOLERANCE) * rival.share


def contest(
    name: str, settings: dict[str, Any], fields: Sequence[Sequence[str]], **timing: Any
) -> Contest:
    def run(seed: int, policies: Sequence[str], runs: int) -> dict[str, Entrant]:
        scenario = edgecdn.load_scenario(name, settings | {"seed": seed})
        rows = edgecdn.compare(scenario, policies=policies, runs=runs, **timing).rows
        return {row.policy: Entrant(row.policy, row.result) for row in rows}

    heats = run(11, [policy for field in fields for policy in field], 1)
    winners = [min(field, key=lambda policy: heats[policy].share) for field in fields]
    final = run(12, ["recommended", *winners], RUNS)
    return Contest(final["recommended"], [final[policy] for policy in winners])
