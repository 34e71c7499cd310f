"""From a search, on a sample if the log is long, to one fleet that the whole log confirms."""

import math
from typing import NamedTuple

import numpy as np

from cdn_core.errors import InputError
from cdn_core.workload.demand import Floats
from edgecdn.planner import pace
from edgecdn.planner.billing import Usage
from edgecdn.planner.menu import Counts
from edgecdn.planner.question import Question, Trial
from edgecdn.planner.replays import Estimates, Replays
from edgecdn.planner.search import TOLERANCE, Search

_WORK = 40_000_000
"""The requests that a step may replay, beyond those that it must. More is slower, and surer."""
_MOST_TRIALS = 400
_CORRECTIONS = 2
_RESIZINGS = (1 / 8, 1 / 16, 1 / 32, 1 / 64)
_MOST_FINALISTS = 30
_DEVIATIONS = 3
"""A fleet that lost by fewer standard deviations of one run may only have been unlucky."""


class Finalist(NamedTuple):
    """A fleet after all the runs that `simulate` would make of it."""

    trial: Trial
    """Their mean."""
    runs: list[Trial]
    series: Floats
    """Of the run whose percentile is nearest to the mean."""


def choose(question: Question, whole: Replays, estimates: Estimates | None) -> Finalist:
    """The best fleet that has a server, whether or not it pays."""
    quick = estimates or whole
    budget = min(_WORK // quick.trace.requests, _MOST_TRIALS)
    whole.pace.begin(pace.SEARCHING, max(budget, 100) * quick.trace.requests)
    search = Search(question, quick.usages)
    search.survey(tuple(group.servers for group in whole.scenario.groups))
    if not search.best.shortfall:
        search.descend()
        search.rule_out(budget)
    whole.pace.begin(pace.CHECKING, 10 * whole.trace.requests)
    if estimates:
        search = _on_the_whole_log(question, search, whole, estimates)
    leader = _final(question, search, whole, looks_around=not estimates)
    return _grown_to_the_target(question, leader, whole)


def _on_the_whole_log(
    question: Question, rough: Search, whole: Replays, estimates: Estimates
) -> Search:
    """Measure the sample's error at its best fleet, and search again with that taken out."""
    exact = Search(question, whole.usages)
    for _ in range(_CORRECTIONS):
        counts, tried = rough.best.counts, rough.trials
        exact.try_out([counts])
        estimates.correct(counts, exact.trials[counts].usage)
        rough = Search(question, estimates.usages)
        rough.try_out(tried)
        if not rough.best.shortfall:
            rough.descend()
    exact.try_out([rough.best.counts])
    exact.descend(exact.resizings, _RESIZINGS, max(_WORK / whole.trace.requests, 5))
    return exact


def _final(question: Question, search: Search, whole: Replays, looks_around: bool) -> Finalist:
    """One run cannot settle a close call, so the fleets that might be better get all runs too."""
    leader = _finalist(question, search.best.counts, whole)
    luck_in_cost = _DEVIATIONS * np.std([run.cost for run in leader.runs])
    luck_in_offload = _DEVIATIONS * np.std([run.offload for run in leader.runs])
    judged = {leader.trial.counts}
    for _ in range(1, min(_WORK // (len(leader.runs) * whole.trace.requests), _MOST_FINALISTS)):
        if looks_around:
            search.try_out(search.neighbours(leader.trial.counts, 0))
        bar = math.inf if leader.trial.shortfall else leader.trial.cost * (1 - TOLERANCE)
        hopeful = [
            trial
            for counts, trial in search.trials.items()
            if counts not in judged
            and trial.shortfall <= luck_in_offload
            and trial.cost - luck_in_cost < bar
        ]
        if not hopeful:
            break
        judged.add(counts := min(hopeful, key=lambda trial: trial.rank).counts)
        leader = min(leader, _finalist(question, counts, whole), key=lambda each: each.trial.rank)
    return leader


def _grown_to_the_target(question: Question, leader: Finalist, whole: Replays) -> Finalist:
    """A fleet that still misses the target grows, by ever larger steps."""
    share = _RESIZINGS[-1]
    while leader.trial.shortfall:
        if (counts := leader.trial.counts) == question.most:
            raise InputError(
                f"the target of {question.target:.2%} is out of reach: with more servers of every"
                f" class than the log can use, the byte offload is {leader.trial.offload:.2%}"
            )
        grown = question.within_use(tuple(math.ceil(count * (1 + share)) for count in counts))
        leader = _finalist(question, question.most if grown == counts else grown, whole)
        share *= 2
    return leader


def _finalist(question: Question, counts: Counts, whole: Replays) -> Finalist:
    series = whole.all_runs(counts)
    runs = [question.trial(counts, whole.meter.usage(each)) for each in series]
    # The percentile of the mean series would be too low, since a mean evens out the peaks.
    mean = Usage(*np.mean([run.usage for run in runs], axis=0).tolist())
    typical = np.argmin([abs(run.usage.p95 - mean.p95) for run in runs])
    return Finalist(question.trial(counts, mean), runs, series[typical])
