"""Selects the fleet of a plan, by directing the search and confirming its result.

1. `FleetSearch` looks for the cheapest fleet with one replay for each candidate. It uses a sample
   if the log is long. If another policy does better near that fleet, it gets a search of its own.
2. If the replays were estimates, their error is measured on the whole log, and the search is
   repeated with the error corrected.
3. The best fleet and its close rivals become finalists, which get several runs each.
4. If the winner misses the target on average, it is enlarged until it meets it.
"""

import math
from typing import NamedTuple

import numpy as np

from cdn_core.errors import InputError
from cdn_core.workload.demand import Floats
from edgecdn.planner.inputs import CandidateFleet, PlanInputs
from edgecdn.planner.progress import CHECKING, SEARCHING
from edgecdn.planner.search.fleet_search import TOLERANCE, FleetSearch
from edgecdn.planner.search.problem import Problem
from edgecdn.planner.search.replays import Replayer
from edgecdn.planner.search.rival_policies import best_rival
from edgecdn.planner.search.zone_search import new_search
from edgecdn.planner.server_options import ServerCounts
from edgecdn.planner.tariff import Usage
from edgecdn.planner.zone_traffic import ZoneTraffic

_REQUEST_BUDGET = 40_000_000
"""The requests or slices that each step may replay, beyond those that it must. A larger budget
makes a plan slower, and less likely to miss a cheaper fleet.
"""
_SIDE_BUDGET = 3_000_000
"""The same for a search that only measures an uncertainty."""
_FEWEST_FOR_A_SEARCH = 15
"""If that pays for fewer replays, such a search only resizes the planned fleet."""
_MOST_CANDIDATES = 400
"""Branch and bound stops at this many fleets, even if a short log leaves budget for more."""
_FEWEST_PROBES = 100
"""A search in zones goes on probing them until it has this many fleets, whatever its budget."""
_CORRECTIONS = 2
"""How often the sample's error is measured and corrected. Each time replays the whole log."""
_RESIZING_SHARES = (1 / 8, 1 / 16, 1 / 32, 1 / 64)
"""The steps by which the sample's best fleet is resized on the whole log, from coarse to fine."""
_MOST_FINALISTS = 30
"""The most fleets that get several runs, even if a short log leaves budget for more."""
_MOST_FINALISTS_IN_ZONES = 8
"""The same with zones, where very many fleets differ by one server's place and hardly in cost."""
_NOISE_DEVIATIONS = 3
"""A fleet that lost by fewer standard deviations of one run may have been unlucky, and becomes a
finalist. A higher value admits more of them.
"""


class Finalist(NamedTuple):
    """A fleet that has had the runs that `simulate` would make of it, or fewer if the log is so
    long that they hardly differ.
    """

    candidate: CandidateFleet
    """The fleet's costs and offload, from the mean usage of the runs."""
    runs: list[CandidateFleet]
    series: Floats
    """The origin's bytes in each interval, in the run whose percentile is nearest to the mean."""
    zones: ZoneTraffic
    """The mean of the runs."""


def choose(problem: Problem, tries_policies: bool) -> tuple[Problem, Finalist]:
    """Return the best fleet with at least one server, even if no edges at all would be cheaper.

    The problem that is returned with it has the policy under which that fleet runs.
    """
    progress, quick = problem.quick.baseline.progress, problem.quick
    budget = min(int(_REQUEST_BUDGET // quick.work), _MOST_CANDIDATES)
    progress.begin(SEARCHING, max(budget, 100) * quick.work)
    guess = tuple(group.servers for group in quick.scenario.groups)
    searches = [(problem, rough_search(problem, guess, budget))]
    if tries_policies and (rival := best_rival(problem, counts := searches[0][1].best.counts)):
        searches.append((rival, rough_search(rival, counts, budget)))
    progress.begin(CHECKING, 10 * problem.whole_log.work)
    if problem.is_estimated and len(searches) > 1:
        searches = [min(searches, key=lambda each: _exact(each[0], each[1].best.counts).rank)]
    finalists = [(each, _confirmed(each, search)) for each, search in searches]
    problem, best = min(finalists, key=lambda each: each[1].candidate.rank)
    return problem, _grown_to_the_target(problem.inputs, best, problem.whole_log)


def rough_search(problem: Problem, guess: ServerCounts, budget: int = 0) -> FleetSearch:
    """Search with quick replays. Branch and bound goes on until there are `budget` candidates."""
    search = new_search(problem.inputs, problem.quick.usages, max(budget, _FEWEST_PROBES))
    search.survey(guess)
    if not search.best.shortfall:
        search.descend()
        search.branch_and_bound(budget)
    return search


def brief_search(problem: Problem, guess: ServerCounts) -> CandidateFleet:
    """Return a good fleet for a side question. On a long log it has the same mix as `guess`."""
    if _FEWEST_FOR_A_SEARCH * problem.quick.work <= _SIDE_BUDGET or not any(guess):
        return rough_search(problem, guess).best
    return best_size(problem, guess)


def best_size(problem: Problem, counts: ServerCounts) -> CandidateFleet:
    """Return roughly the best fleet that has the same mix of classes as `counts`."""
    search = FleetSearch(problem.inputs, problem.quick.usages)
    search.evaluate([counts])
    search.descend(search.resizings, (1 / 2, 1 / 4), _SIDE_BUDGET / problem.quick.work)
    return search.best


def _exact(problem: Problem, counts: ServerCounts) -> CandidateFleet:
    return problem.inputs.candidate(counts, problem.whole_log.usages([counts])[0])


def _confirmed(problem: Problem, search: FleetSearch) -> Finalist:
    if problem.is_estimated:
        search = _on_the_whole_log(problem, search)
    return _best_finalist(problem.inputs, search, problem.whole_log, not problem.is_estimated)


def _on_the_whole_log(problem: Problem, rough: FleetSearch) -> FleetSearch:
    """Correct the estimates by their error at the best fleet, search again, and verify the result.

    The search that is returned holds only candidates that were replayed on the whole log.
    """
    exact = FleetSearch(problem.inputs, problem.whole_log.usages)
    affordable = max(_REQUEST_BUDGET // problem.whole_log.work - 1, 2)
    for _ in range(min(_CORRECTIONS, int(affordable) - 1)):
        counts, tried = rough.best.counts, rough.candidates
        exact.evaluate([counts])
        problem.quick.correct(counts, exact.candidates[counts].usage)
        rough = new_search(problem.inputs, problem.quick.usages)
        rough.evaluate(tried)
        if not rough.best.shortfall:
            rough.descend()
    exact.evaluate([rough.best.counts])
    exact.descend(exact.resizings, _RESIZING_SHARES, affordable - 1)
    return exact


def _best_finalist(
    inputs: PlanInputs, search: FleetSearch, whole_log: Replayer, tries_neighbours: bool
) -> Finalist:
    """Give all runs to each fleet that might be the best, as one run cannot settle a close call."""
    best = _finalist(inputs, search.best.counts, whole_log)
    cost_noise = _NOISE_DEVIATIONS * np.std([run.cost for run in best.runs])
    offload_noise = _NOISE_DEVIATIONS * np.std([run.offload for run in best.runs])
    judged = {best.candidate.counts}
    affordable = int(_REQUEST_BUDGET // (len(best.runs) * whole_log.work))
    most = _MOST_FINALISTS_IN_ZONES if inputs.sites else _MOST_FINALISTS
    for _ in range(1, min(affordable, most)):
        if tries_neighbours:
            search.evaluate(search.neighbours(best.candidate.counts, 0))
        threshold = math.inf if best.candidate.shortfall else best.candidate.cost * (1 - TOLERANCE)
        hopeful = [
            candidate
            for counts, candidate in search.candidates.items()
            if counts not in judged
            and candidate.shortfall <= offload_noise
            and candidate.cost - cost_noise < threshold
        ]
        if not hopeful:
            break
        judged.add(counts := min(hopeful, key=lambda candidate: candidate.rank).counts)
        best = min(best, _finalist(inputs, counts, whole_log), key=lambda each: each.candidate.rank)
    return best


def _grown_to_the_target(inputs: PlanInputs, best: Finalist, whole_log: Replayer) -> Finalist:
    """Enlarge a fleet that misses the target, in doubling steps, until it meets the target."""
    share = _RESIZING_SHARES[-1]
    while best.candidate.shortfall:
        if (counts := best.candidate.counts) == inputs.most:
            raise InputError(
                f"the target of {inputs.goal.target:.2%} is out of reach: with more servers of"
                " every class than the log can use, the byte offload is"
                f" {best.candidate.offload:.2%}"
            )
        grown = inputs.capped(inputs.scaled(counts, 1 + share, math.ceil))
        best = _finalist(inputs, inputs.most if grown == counts else grown, whole_log)
        share *= 2
    return best


def _finalist(inputs: PlanInputs, counts: ServerCounts, whole_log: Replayer) -> Finalist:
    replays = whole_log.all_runs(counts, max(_REQUEST_BUDGET / 2 // whole_log.work, 1))
    runs = [inputs.candidate(counts, whole_log.usage(counts, each)) for each in replays]
    # The percentile of the mean series would be too low, since a mean evens out the peaks.
    mean = Usage(*np.mean([run.usage for run in runs], axis=0).tolist())
    typical = np.argmin([abs(run.usage.p95 - mean.p95) for run in runs])
    zones = ZoneTraffic.mean([whole_log.zones(counts, each) for each in replays])
    return Finalist(inputs.candidate(counts, mean), runs, replays[typical].origin.bytes, zones)
