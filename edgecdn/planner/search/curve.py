"""Evaluates the chosen mix of servers at other sizes, beside plain LRU caches and the bound."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from cdn_core.model.log_bound import ReplayBound
from edgecdn.planner.inputs import CandidateFleet
from edgecdn.planner.progress import COMPARING
from edgecdn.planner.result import CurvePoint
from edgecdn.planner.search.problem import Problem
from edgecdn.planner.search.replays import Replayer
from edgecdn.planner.search.rival_policies import at_its_best
from edgecdn.planner.server_options import ServerCounts, with_counts
from edgecdn.studies.execution.run_lengths import length_of_the_log

_FACTORS = (0.25, 0.5, 0.75, 1.5, 2)
"""The sizes on the curve, relative to the chosen fleet. Each costs two replays and a bound."""
_FACTORS_OF_FEW = (0.5, 2, 3, 4)
"""The sizes for a fleet of one or two servers, which cannot be divided so finely."""


def curve_of(problem: Problem, chosen: CandidateFleet) -> list[CurvePoint]:
    """Return the points of the curve, from no servers upwards.

    Only the chosen fleet's figures and the bounds come from the whole log, and the rest from quick
    replays.
    """
    inputs, whole_log, quick = problem.inputs, problem.whole_log, problem.quick
    factors = _FACTORS if sum(chosen.counts) > 2 else _FACTORS_OF_FEW
    resized = {inputs.scaled(chosen.counts, factor) for factor in factors} - {chosen.counts}
    others = sorted(counts for counts in resized if any(counts))
    quick.baseline.progress.begin(COMPARING, whole_log.work + 100 * quick.work)
    candidates = [chosen, *map(inputs.candidate, others, quick.usages(others))]
    plain = at_its_best(problem, "lru", chosen.counts).quick.usages([chosen.counts, *others])
    points = [CurvePoint(0, 0.0, inputs.bill_before, 0.0, 0.0, 0.0)]
    bounds = _bounds([chosen.counts, *others], whole_log)
    for candidate, usage, bound in zip(candidates, plain, bounds, strict=True):
        points.append(
            CurvePoint(
                servers=sum(map(inputs.with_reserve, candidate.counts)),
                server_cost=candidate.server_cost,
                monthly_cost=candidate.cost,
                byte_offload=candidate.offload,
                lru_byte_offload=inputs.candidate(candidate.counts, usage).offload,
                byte_offload_bound=min(bound, inputs.ceiling),
            )
        )
    return sorted(points, key=lambda point: point.servers)


def _bounds(fleets: Sequence[ServerCounts], whole_log: Replayer) -> list[float]:
    scenarios, stored = [with_counts(whole_log.scenario, each) for each in fleets], whole_log.stored
    largest = max(group.storage for each in scenarios for group in each.groups if group.servers)
    end = length_of_the_log(whole_log.scenario, whole_log.demand)
    fits = stored.footprints(whole_log.scenario) <= largest
    bound = ReplayBound(whole_log.scenario, stored, fits, 0, end)
    with ThreadPoolExecutor(whole_log.baseline.workers) as pool:
        return list(pool.map(bound.of, scenarios))
