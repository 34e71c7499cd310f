"""Measures what a log leaves open, by replaying it under the other assumption.

A risk is replayed on the planned fleet, because that is the fleet it would hit. Where the other
assumption would lead to another plan, the search is repeated.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from cdn_core.scenario.schema import Scenario
from cdn_core.traces.trace import UNLOCATED, Trace
from cdn_core.workload.demand import Booleans
from cdn_core.workload.log_storage import ContentRules
from cdn_core.workload.log_versions import find_versions
from cdn_core.workload.seeds import generator
from edgecdn.planner.billing import DAY, MONTH
from edgecdn.planner.inputs import CandidateFleet
from edgecdn.planner.log import variants
from edgecdn.planner.output.wording import duration, mix, money, percent, rate
from edgecdn.planner.result import Between, Uncertainty
from edgecdn.planner.search.continuation import likely_new_contents, replaced_contents
from edgecdn.planner.search.problem import Problem
from edgecdn.planner.search.selection import best_size, brief_search
from edgecdn.planner.server_options import at_rate, changed, fastest_upload
from edgecdn.planner.settings import Settings
from edgecdn.planner.summaries import fleet_entries

_NOTABLE_OFFLOAD, _NOTABLE_COST = 0.02, 0.05
"""An uncertainty is reported if it moves the offload by this much, or the cost by this share."""
_FAR_OFFLOAD, _SHORT_LOG = 0.05, 6 * DAY
"""In a log this short, the cold start is also reported if the offload could be this much higher,
however unlikely that seems.
"""
_FASTER_BY = 10
"""An assumed viewer rate is compared with one that is this many times as high."""


class _Outcome(NamedTuple):
    offload: float
    cost: float
    fleet: str
    """The mix of servers. It is empty if having none would be cheaper."""


def _outcome(problem: Problem, found: CandidateFleet) -> _Outcome:
    pays = problem.inputs.goal.target or found.cost < problem.inputs.bill_before
    fleet = mix(fleet_entries(problem, found.counts)) if pays else ""
    return _Outcome(found.offload, found.cost, fleet)


def _share_in(trace: Trace, contents: Booleans) -> float:
    """Return the share of a trace's bytes that these contents have, or else of its requests."""
    if not contents.any():
        return 0.0
    if trace.sent is None:
        return float(contents[trace.contents].mean())
    return float(
        trace.sent[contents[trace.contents]].sum(dtype=float) / trace.sent.sum(dtype=float)
    )


class Uncertainties:
    def __init__(
        self, problem: Problem, best: CandidateFleet, settings: Settings, currency: str | None
    ) -> None:
        self._problem, self._best, self._settings = problem, best, settings
        self._scenario, self._demand = problem.whole_log.scenario, problem.whole_log.demand
        self._currency, self._own = currency, _outcome(problem, best)

    def __iter__(self) -> Iterator[Uncertainty]:
        yield from self._of_ranges()
        yield from self._of_dropped_queries()
        yield from self._of_kept_queries()
        yield from self._of_varying_sizes()
        yield from self._of_versions()
        yield from self._of_uncacheable()
        yield from self._of_cold_start()
        yield from self._of_viewer_rate()

    def _of_ranges(self) -> Iterator[Uncertainty]:
        trace = self._settings.log.trace
        is_unlocated = trace.flagged(UNLOCATED)
        if trace.sent is None or not is_unlocated.any():
            return
        share = trace.sent[is_unlocated].sum(dtype=float) / trace.sent.sum(dtype=float)
        if share < _NOTABLE_OFFLOAD / 10:
            return
        cases = [
            self._on_the_planned_fleet(self._changed({"traffic.log.unlocated": how}))
            for how in ("apart", "start")
        ]
        worst, *_, best = sorted([*cases, self._own])
        negative = " It can be negative because edges fetch whole slices." * (worst.offload < 0)
        yield from self._reported(
            "unlocated_ranges",
            [worst, best],
            f"{percent(share)} of the bytes are ranges whose place the log does not give. The"
            f" offload is {percent(worst.offload)} in the worst case, in which no two overlap, and"
            f" {percent(best.offload)} in the best, in which all begin at the same byte."
            f"{negative} Log the Range header to settle it.",
            is_always=True,
        )

    def _of_dropped_queries(self) -> Iterator[Uncertainty]:
        found = [each for each in self._settings.log.query_rules if each.idle]
        if (share := sum(each.share_of_bytes for each in found)) < _NOTABLE_OFFLOAD:
            return
        trace = self._settings.log.trace
        affected = ContentRules(self._scenario, trace).among([each.rule.rule for each in found])
        lost = self._on_the_planned_fleet(self._of(variants.as_uncacheable(trace, affected)))
        # The requests that have no query would still be stored.
        part, own = min(share / max(_share_in(trace, affected), share), 1), self._own
        offload, cost = (a + part * (b - a) for a, b in zip(own[:2], lost[:2], strict=True))
        yield from self._reported(
            "dropped_queries",
            [lost._replace(offload=offload, cost=cost)],
            "The plan's rules leave parts of the queries out of the cache key. If those parts do"
            f" change the response, the offload may fall to {percent(offload)}.",
        )

    def _of_kept_queries(self) -> Iterator[Uncertainty]:
        trace, rules = self._settings.log.trace, self._settings.log.query_rules
        if not (kept := variants.have_queries(trace)).any():
            return
        shown = [each.rule.rule for each in rules if each.is_finding]
        kept &= ~ContentRules(self._scenario, trace).among(shown)
        if (share := _share_in(trace, kept)) < _NOTABLE_OFFLOAD:
            return
        other = self._replanned(self._of(variants.without_queries(trace, kept)))
        yield from self._reported(
            "kept_queries",
            [other],
            f"{percent(share)} of the bytes have queries that stay in the cache key. If a rule of"
            f' yours could say query = "ignore" for them, {self._spelled(other)}.',
        )

    def _of_varying_sizes(self) -> Iterator[Uncertainty]:
        trace = self._settings.log.trace
        if _share_in(trace, varying := variants.seem_generated(trace)) < _NOTABLE_OFFLOAD:
            return
        # A replaced content has many sizes too, and they are accounted for.
        varying[find_versions(trace).contents] = False
        other = self._on_the_planned_fleet(self._of(variants.as_uncacheable(trace, varying)))
        yield from self._reported(
            "varying_sizes",
            [other],
            f"{percent(_share_in(trace, varying))} of the bytes are of contents whose size differs"
            " from one response to the next. The plan takes that for viewers who leave. If each"
            f" response is made anew, the offload is {percent(other.offload)}.",
        )

    def _of_versions(self) -> Iterator[Uncertainty]:
        if self._demand.share_of(self._demand.is_replaced) < _NOTABLE_OFFLOAD:
            return
        other = self._replanned(self._changed({"traffic.log.versions": False}))
        yield from self._reported(
            "versions",
            [other],
            "The log's sizes show that contents are replaced, so the plan fetches each version"
            f" anew. If they are not replaced, {self._spelled(other)}.",
        )

    def _of_uncacheable(self) -> Iterator[Uncertainty]:
        if (share := self._demand.share_of(self._demand.is_passed)) < _NOTABLE_OFFLOAD:
            return
        own = [rule.model_dump() for rule in self._settings.log.own_rules]
        other = self._replanned(
            self._changed({"catalog.rules": [*own, {"path": "*", "store": True}]})
        )
        yield from self._reported(
            "uncacheable",
            [other],
            f"{percent(share)} of the bytes are uncacheable, and stay with the origin. If you let"
            f" the cluster store what the log marks so, {self._spelled(other)}.",
        )

    def _of_cold_start(self) -> Iterator[Uncertainty]:
        quick = self._problem.quick
        if (seconds := quick.baseline.intervals.seconds) >= MONTH:
            return
        rng = generator(self._scenario.seed, "sample")
        month = self._problem.continued(likely_new_contents(quick.demand, MONTH / seconds, rng))
        likely = self._on_the_planned_fleet(month)
        repeat = self._problem.continued(replaced_contents(quick.demand))
        resized = _outcome(repeat, best_size(repeat, self._best.counts))
        most = max(likely, resized, self._on_the_planned_fleet(repeat))
        is_far = seconds < _SHORT_LOG and most.offload > self._best.offload + _FAR_OFFLOAD
        if is_far or (likely.offload > self._best.offload and self._are_notable([likely])):
            yield Uncertainty(
                "cold_start",
                *self._spans([likely, most]),
                "The log is too short to warm the caches, so the plan counts their filling every"
                f" {duration(seconds)}. Over a month, this fleet is likely to offload about"
                f" {percent(likely.offload)}, at a cost of {money(likely.cost, self._currency)}. If"
                f" no new content appeared, a plan could reach {percent(most.offload)}.",
            )

    def _of_viewer_rate(self) -> Iterator[Uncertainty]:
        assumed = self._scenario.traffic.stream_rate
        faster = int(min(_FASTER_BY * assumed, fastest_upload(self._scenario)))
        if self._settings.rate_from != "default" or faster <= assumed:
            return
        other = self._replanned(self._problem.on_other_servers(at_rate(self._scenario, faster)))
        yield from self._reported(
            "viewer_rate",
            [other],
            f"If viewers need {rate(8 * faster)}, {self._spelled(other)}. Give their rate with"
            " --viewer-rate.",
        )

    def _changed(self, changes: dict[str, Any]) -> Problem:
        return self._of(self._settings.log.trace, changed(self._scenario, changes))

    def _of(self, trace: Trace, scenario: Scenario | None = None) -> Problem:
        scenario = scenario or self._scenario
        baseline, goal = self._problem.quick.baseline, self._problem.inputs.goal
        demand = self._settings.demand(scenario, trace)
        return Problem.of(scenario, demand, baseline, goal, self._problem.copies)

    def _on_the_planned_fleet(self, other: Problem) -> _Outcome:
        return _outcome(other, other.estimate(self._best.counts))

    def _replanned(self, other: Problem) -> _Outcome:
        same_classes = len(other.inputs.prices) == len(self._best.counts)
        guess = self._best.counts if same_classes else (0,) * len(other.inputs.prices)
        return _outcome(other, brief_search(other, guess))

    def _spelled(self, outcome: _Outcome) -> str:
        if not outcome.fleet:
            return "edges do not pay"
        return (
            f"the best fleet is {outcome.fleet}, with an offload of {percent(outcome.offload)} and"
            f" a monthly cost of {money(outcome.cost, self._currency)}"
        )

    def _reported(
        self, cause: str, others: list[_Outcome], text: str, *, is_always: bool = False
    ) -> Iterator[Uncertainty]:
        if is_always or self._are_notable(others):
            yield Uncertainty(cause, *self._spans(others), text)

    def _are_notable(self, others: list[_Outcome]) -> bool:
        offloads, costs = (span.high - span.low for span in self._spans(others))
        return offloads > _NOTABLE_OFFLOAD or costs > _NOTABLE_COST * self._best.cost

    def _spans(self, others: list[_Outcome]) -> tuple[Between, Between]:
        offloads, costs, _ = zip(self._own, *others, strict=True)
        return Between(min(offloads), max(offloads)), Between(min(costs), max(costs))
