"""Puts a plan to two trials: the loss of a server, and traffic that the plan has not seen."""

from edgecdn.planner.inputs import CandidateFleet
from edgecdn.planner.result import Backtest, BeforeAfter, OneServerDown
from edgecdn.planner.search.problem import Problem
from edgecdn.planner.search.selection import rough_search
from edgecdn.planner.summaries import fleet_entries


def one_server_down(problem: Problem, best: CandidateFleet) -> OneServerDown:
    """Replay the log without one server of each class, and return the worst case.

    The server is still paid for, and no spare takes its place.
    """
    cases = {
        group.name: problem.estimate((*best.counts[:i], best.counts[i] - 1, *best.counts[i + 1 :]))
        for i, group in enumerate(problem.quick.scenario.groups)
        if best.counts[i]
    }
    name, worst = min(cases.items(), key=lambda case: case[1].offload)
    cost = problem.inputs.candidate(best.counts, worst.usage).cost
    return OneServerDown(name, worst.offload, worst.usage.p95, cost)


def backtest(problem: Problem, best: CandidateFleet) -> Backtest | None:
    """Plan for the earlier half of the log, and let that fleet run on through the later half.

    Return None if the log is too short to have traffic in both. A replay never looks ahead, so
    the earlier half of each replay that the plan has already made counts as a replay of that half.
    """
    intervals, asked = problem.quick.baseline.intervals, problem.quick.baseline.asked
    if not all(half.seconds > 0 and half.of(asked.bytes).any() for half in intervals.halves):
        return None
    earlier, later = map(problem.during, intervals.halves)
    planned = rough_search(earlier, best.counts).best
    found = later.estimate(planned.counts)
    return Backtest(
        split=intervals.start + intervals.grid.width * later.quick.period.start,
        fleet=fleet_entries(problem, planned.counts),
        planned_byte_offload=planned.offload,
        planned_monthly_cost=BeforeAfter(earlier.inputs.bill_before, planned.cost),
        byte_offload=found.offload,
        monthly_cost=BeforeAfter(later.inputs.bill_before, found.cost),
    )
