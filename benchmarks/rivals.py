"""A fair comparison of the recommended preset with the best of its rivals.

The rivals come in *fields* of similar policies. One run picks the best of each field. Several runs
on another seed then measure those winners and the preset on the same requests, so that a lucky
first run favours nobody.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import edgecdn
from cdn_core.workload.demand import Floats
from edgecdn.studies.intervals import half_width
from edgecdn.studies.results import SimulationResult

CACHES = ("lru", "lfu", "sieve", "s3-fifo", "hashing")
"""The conventional caches, which all pull their misses through."""
LOSS_DRIVEN = (
    *("myopic", "random-virtual", "lrl-virtual", "lfl-virtual", "lrl-peer"),
    *("lrl,copy_source=through", "lrl-virtual,copy_source=through"),
)
"""The paper's rules and `myopic`, with several sources for their copies."""
STATIC = ("optimal,matching=scarcity", "optimal,matching=least-loaded")
"""The static placements. They are told the popularities, which no online policy is."""
RUNS = 4
"""The runs that measure the winners. More narrow the intervals, and take longer."""
TOLERANCE = 0.03
"""The preset loses a case only if its origin's share exceeds a rival's by more than this part of
it.
"""


class Entrant(NamedTuple):
    policy: str
    result: SimulationResult

    @property
    def share(self) -> float:
        """The origin's share of the bytes on a fleet, or of the requests where storage is in
        slots.
        """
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
    """The winner of each field."""

    def lead_over(self, rival: Entrant) -> int:
        """Return 1 if the preset is ahead, -1 if it is behind, and 0 if the runs cannot tell.

        The runs can tell if the 95% interval of their paired differences leaves out zero.
        """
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
