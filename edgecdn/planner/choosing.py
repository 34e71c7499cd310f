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
from edgecdn.planner.search import Search

_WORK = 40_000_000
"""The requests that a step may replay, beyond those that it must. More is slower, and surer."""
_MOST_TRIALS = 400
_CORRECTIONS = 2
_RESIZINGS = (1 / 8, 1 / 16, 1 / 32, 1 / 64)
_FINALISTS, _CLOSE_COST, _CLOSE_OFFLOAD = 6, 0.025, 0.005
"""One run cannot settle a call as close as these shares, so all runs are made of a few fleets."""
_RUNS_EACH = 20


class Choice(NamedTuple):
    """The best fleet that has a server, whether or not it pays."""

    trial: Trial
    series: Floats
    """Of the run whose percentile is nearest to the mean."""


def choose(question: Question, whole: Replays, estimates: Estimates | None) -> Choice:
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
    return _confirmed(question, search, whole)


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


def _confirmed(question: Question, search: Search, whole: Replays) -> Choice:
    def confirm(counts: Counts) -> Choice:
        # The percentile of the runs' mean would be too low, since that evens out their peaks.
        runs = whole.all_runs(counts)
        usages = np.array([whole.meter.usage(series) for series in runs])
        mean = Usage(*usages.mean(axis=0).tolist())
        return Choice(question.trial(counts, mean), runs[abs(usages[:, 1] - mean.p95).argmin()])

    best = search.best
    close = [
        trial.counts
        for trial in sorted(search.trials.values(), key=lambda trial: trial.cost)
        if trial.shortfall <= _CLOSE_OFFLOAD and trial.cost <= best.cost * (1 + _CLOSE_COST)
    ]
    affordable = min(_WORK // (_RUNS_EACH * whole.trace.requests), _FINALISTS)
    finalists = dict.fromkeys([best.counts, *close[:affordable]])
    choice = min(map(confirm, finalists), key=lambda choice: choice.trial.rank)

    # A fleet that only just met the target may miss it now. It grows, by ever larger steps.
    counts, share = best.counts, _RESIZINGS[-1]
    while choice.trial.shortfall:
        if counts == question.most:
            raise InputError(
                f"the target of {question.target:.2%} is out of reach: with more servers of every"
                f" class than the log can use, the byte offload is {choice.trial.offload:.2%}"
            )
        pairs = zip(counts, question.most, strict=True)
        grown = tuple(min(math.ceil(count * (1 + share)), most) for count, most in pairs)
        counts, share = grown if grown != counts else question.most, 2 * share
        choice = confirm(counts)
    return choice
