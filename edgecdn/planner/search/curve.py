"""Evaluates the chosen mix of servers at other sizes, beside plain LRU caches and the bound."""

from cdn_core.model.bound import offload_bound
from cdn_core.scenario.policy import Policy
from edgecdn.planner.inputs import CandidateFleet, PlanInputs
from edgecdn.planner.progress import COMPARING
from edgecdn.planner.result import CurvePoint
from edgecdn.planner.search.fleet_search import scaled
from edgecdn.planner.search.replays import LogReplayer, SampleReplayer
from edgecdn.planner.server_options import ServerCounts, with_counts
from edgecdn.studies.execution.run_lengths import length_of_the_log
from edgecdn.studies.policies import NAMED

_LRU = Policy(placement="empty", **NAMED["lru"])
_FACTORS = (0.25, 0.5, 0.75, 1.5, 2)
"""The sizes on the curve, relative to the chosen fleet. Each costs two replays and a bound."""
_FACTORS_OF_FEW = (0.5, 2, 3, 4)
"""The sizes for a fleet of one or two servers, which cannot be divided so finely."""


def curve_of(
    inputs: PlanInputs,
    chosen: CandidateFleet,
    whole_log: LogReplayer,
    sampled_log: SampleReplayer | None,
) -> list[CurvePoint]:
    """Return the points of the curve, from no servers upwards.

    If there is a sample, only the chosen size and the bounds come from the whole log.
    """
    quick = sampled_log or whole_log
    factors = _FACTORS if sum(chosen.counts) > 2 else _FACTORS_OF_FEW
    resized = {scaled(chosen.counts, factor) for factor in factors} - {chosen.counts}
    others = sorted(counts for counts in resized if any(counts))
    whole_log.progress.begin(
        COMPARING, whole_log.trace.requests + 2 * len(others) * quick.trace.requests
    )
    if sampled_log:
        sampled_log.correct(chosen.counts, chosen.usage)
    candidates = [chosen, *map(inputs.candidate, others, quick.usages(others))]
    plain = [*whole_log.usages([chosen.counts], _LRU), *quick.usages(others, _LRU)]
    points = [CurvePoint(0, 0.0, inputs.tariff.bill(inputs.before), 0.0, 0.0, 0.0)]
    for candidate, usage in zip(candidates, plain, strict=True):
        points.append(
            CurvePoint(
                servers=sum(map(inputs.with_reserve, candidate.counts)),
                server_cost=candidate.server_cost,
                monthly_cost=candidate.cost,
                byte_offload=candidate.offload,
                lru_byte_offload=inputs.candidate(candidate.counts, usage).offload,
                byte_offload_bound=min(_bound(candidate.counts, whole_log), inputs.ceiling),
            )
        )
    return sorted(points, key=lambda point: point.servers)


def _bound(counts: ServerCounts, whole_log: LogReplayer) -> float:
    whole_log.progress.show(whole_log.progress.replayed)
    scenario = with_counts(whole_log.scenario, counts)
    return offload_bound(
        scenario, whole_log.demand, 0, length_of_the_log(scenario, whole_log.demand)
    )
