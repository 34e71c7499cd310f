"""Puts a plan to two trials: the loss of a server, and traffic that the plan has not seen."""

from edgecdn.planner.inputs import CandidateFleet
from edgecdn.planner.result import Backtest, BeforeAfter, OneServerDown
from edgecdn.planner.search.problem import Problem
from edgecdn.planner.search.selection import rough_search
from edgecdn.planner.summaries import fleet_entries

_MOST_LOSSES = 24
"""With zones, only so many classes are tried: those in which one server bears the most demand."""


def one_server_down(problem: Problem, best: CandidateFleet) -> OneServerDown:
    """Replay the log without one server of each class, and return the worst case.

    The server is still paid for, and no spare takes its place. With zones the worst case is the
    dearest, because other zones may keep the offload up at a price.
    """
    counts, sites = best.counts, problem.inputs.sites
    used = [i for i, count in enumerate(counts) if count]
    if sites:
        used = sorted(used, key=sites.loads(counts).item, reverse=True)[:_MOST_LOSSES]
    found = {i: problem.estimate((*counts[:i], counts[i] - 1, *counts[i + 1 :])) for i in used}
    cases = {i: problem.inputs.candidate(counts, each.usage) for i, each in found.items()}
    i = max(cases, key=lambda i: (cases[i].cost if sites else 0, -cases[i].offload))
    lost, worst = (problem.quick.scenario.cluster.fleet or ())[i], cases[i]
    name = problem.copies.get(lost.name, lost.name)
    return OneServerDown(name, lost.zone, worst.offload, worst.usage.p95, worst.cost)


def backtest(problem: Problem, best: CandidateFleet) -> Backtest | None:
    """Plan for the earlier half of the log, and let that fleet run on through the later half.

    Return None if the log is too short to have traffic in both. A replay never looks ahead, so
    the earlier half of each replay that the plan has already made counts as a replay of that half.
    """
    intervals, asked = problem.quick.baseline.intervals, problem.quick.baseline.asked
    if not all(half.seconds > 0 and half.of(asked.bytes).any() for half in intervals.halves):
        return None
    earlier, later = map(problem.during, intervals.halves)
    # The plan's own fleet would tell the earlier half in which zones the later half's viewers are.
    guess = (0,) * len(best.counts) if problem.inputs.sites else best.counts
    planned = rough_search(earlier, guess).best
    found = later.estimate(planned.counts)
    return Backtest(
        split=intervals.start + intervals.grid.width * later.quick.period.start,
        fleet=fleet_entries(problem, planned.counts),
        planned_byte_offload=planned.offload,
        planned_monthly_cost=BeforeAfter(earlier.inputs.bill_before, planned.cost),
        byte_offload=found.offload,
        monthly_cost=BeforeAfter(later.inputs.bill_before, found.cost),
    )
