"""The chosen mix at other sizes, beside a plain LRU cache and the bound."""

from cdn_core.model.bound import offload_bound
from cdn_core.scenario.policy import Policy
from edgecdn.planner import pace
from edgecdn.planner.menu import Counts, with_counts
from edgecdn.planner.question import Question, Trial
from edgecdn.planner.replays import Estimates, Replays
from edgecdn.planner.result import Point
from edgecdn.planner.search import scaled
from edgecdn.studies.policies import NAMED
from edgecdn.studies.timing import length_of_the_log

_LRU = Policy(placement="empty", **NAMED["lru"])
_FACTORS = (0.25, 0.5, 0.75, 1.5, 2)
_FACTORS_OF_FEW = (0.5, 2, 3, 4)
"""For up to two servers, which cannot be cut so finely."""


def curve_of(
    question: Question, chosen: Trial, whole: Replays, estimates: Estimates | None
) -> list[Point]:
    """From no servers up. With a sample, only the chosen size and the bounds are exact."""
    quick = estimates or whole
    factors = _FACTORS if sum(chosen.counts) > 2 else _FACTORS_OF_FEW
    resized = {scaled(chosen.counts, factor) for factor in factors} - {chosen.counts}
    others = sorted(counts for counts in resized if any(counts))
    whole.pace.begin(pace.COMPARING, whole.trace.requests + 2 * len(others) * quick.trace.requests)
    if estimates:
        estimates.correct(chosen.counts, chosen.usage)
    trials = [chosen, *map(question.trial, others, quick.usages(others))]
    plain = [*whole.usages([chosen.counts], _LRU), *quick.usages(others, _LRU)]
    points = [Point(0, 0.0, question.tariff.bill(question.before), 0.0, 0.0, 0.0)]
    for trial, usage in zip(trials, plain, strict=True):
        points.append(
            Point(
                servers=sum(map(question.bought, trial.counts)),
                server_cost=trial.server_cost,
                monthly_cost=trial.cost,
                byte_offload=trial.offload,
                lru_byte_offload=question.trial(trial.counts, usage).offload,
                byte_offload_bound=min(_bound(trial.counts, whole), question.ceiling),
            )
        )
    return sorted(points, key=lambda point: point.servers)


def _bound(counts: Counts, whole: Replays) -> float:
    whole.pace.show(whole.pace.replayed)
    scenario = with_counts(whole.scenario, counts)
    return offload_bound(scenario, whole.demand, 0, length_of_the_log(scenario, whole.demand))
