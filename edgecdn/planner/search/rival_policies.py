"""Looks for a policy under which the log is served more cheaply than under the recommended one."""

from typing import get_args

from cdn_core.scenario.policy import Policy, Zoning
from edgecdn.planner.search.fleet_search import TOLERANCE, FleetSearch
from edgecdn.planner.search.problem import Problem
from edgecdn.planner.server_options import ServerCounts
from edgecdn.studies.policies import NAMED

_RIVALS = ("lru", "lfu", "sieve", "s3-fifo", "hashing", "hashing-storage")
_SMALLER_BY = 1 / 4
"""A rival is also tried on a fleet that is smaller by this share, where it may do as well."""


def best_rival(problem: Problem, counts: ServerCounts) -> Problem | None:
    """Return the problem under the policy that does best near this fleet, if it is a rival."""
    own = FleetSearch(problem.inputs, problem.quick.usages)
    fleets = [counts, next(own.resizings(counts, _SMALLER_BY))]
    own.evaluate(fleets)
    found = []
    for name in _RIVALS:
        rival = at_its_best(problem, name, counts)
        search = FleetSearch(rival.inputs, rival.quick.usages)
        search.evaluate(fleets)
        found.append((search.best, rival))
    best, rival = min(found, key=lambda each: each[0].rank)
    is_cheaper = best.rank[:2] < (own.best.shortfall, own.best.cost * (1 - TOLERANCE))
    return rival if is_cheaper else None


def at_its_best(problem: Problem, name: str, counts: ServerCounts) -> Problem:
    """Return the problem under a named policy, with the zoning that does best on this fleet."""
    policy = Policy(placement="empty", **NAMED[name])
    if problem.inputs.sites is None:
        return problem.under(policy)
    choices = (problem.under(policy.model_copy(update={"zoning": z})) for z in get_args(Zoning))
    return min(choices, key=lambda each: each.estimate(counts).rank)
