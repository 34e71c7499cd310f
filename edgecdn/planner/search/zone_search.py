"""Searches for the cheapest fleet in zones, where there are too many classes to try every step.

`survey` searches as if there were no zones, for the number of servers of each kind, and spreads
each candidate over the zones by their peak demand. `descend` then moves servers between the zones.
Each of its rounds first *probes*: it adds, removes or swaps servers in one zone at a time. It then
tries the best probes together, which moves servers from where they are missed least to where they
gain most.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edgecdn.planner.inputs import CandidateFleet, PlanInputs
from edgecdn.planner.search.fleet_search import FleetSearch, swap_sizes
from edgecdn.planner.server_options import ServerCounts
from edgecdn.planner.sites import Sites
from edgecdn.planner.tariff import Usage

_FEW_CLASSES = 6
"""Up to this many classes, every step is tried and branch and bound is of use, as without zones."""
_MOST_REGIONS = 12
"""More zones than this are probed in so many regions of zones with similar demand. More regions
place servers more finely, and need more replays for each round.
"""
_PAIRED = 3
"""So many of the best additions are each tried with so many of the best removals."""

Usages = Callable[[Sequence[ServerCounts]], list[Usage]]


def new_search(inputs: PlanInputs, usages: Usages, budget: float = 0) -> FleetSearch:
    """Return a search that suits the inputs. In zones, it stops probing at `budget` fleets."""
    if inputs.sites is None:
        return FleetSearch(inputs, usages)
    return ZoneSearch(inputs, inputs.sites, usages, budget)


@dataclass(frozen=True, kw_only=True)
class _KindInputs(PlanInputs):
    """The inputs of a search whose counts are those of the kinds."""

    cost_in_zones: Callable[[ServerCounts], float]

    def server_cost(self, counts: ServerCounts) -> float:
        return self.cost_in_zones(counts)


class ZoneSearch(FleetSearch):
    def __init__(self, inputs: PlanInputs, sites: Sites, usages: Usages, budget: float) -> None:
        super().__init__(inputs, usages)
        self._sites, self._budget = sites, budget
        self._is_small = len(inputs.prices) <= _FEW_CLASSES
        busiest = sorted({*sites.zones.tolist()}, key=lambda z: (-sites.peaks[z], z))
        regions = np.array_split(busiest, min(len(busiest), _MOST_REGIONS))
        found = (
            [kind[np.isin(sites.zones[kind], each)] for kind in sites.kinds] for each in regions
        )
        self._regions = [[classes for classes in kinds if len(classes)] for kinds in found]
        """The classes of each kind in each region."""

    def survey(self, guess: ServerCounts) -> None:
        inputs, sites = self._inputs, self._sites

        def spread(totals: ServerCounts) -> ServerCounts:
            return inputs.capped(sites.spread(totals))

        def usages(totals: Sequence[ServerCounts]) -> list[Usage]:
            self.evaluate(fleets := list(map(spread, totals)))
            return [self.candidates[counts].usage for counts in fleets]

        of_kinds = _KindInputs(
            tuple(map(self._price, sites.kinds)),
            *(inputs.goal, inputs.before, inputs.ceiling, sites.totals(inputs.most)),
            cost_in_zones=lambda totals: inputs.server_cost(spread(totals)),
        )
        by_kind = FleetSearch(of_kinds, usages)
        by_kind.survey(sites.totals(guess))
        if not by_kind.best.shortfall:
            by_kind.descend()
        self._consider([guess])
        if self.best.shortfall:
            self.evaluate([inputs.most])

    def branch_and_bound(self, budget: int) -> None:
        if self._is_small:
            super().branch_and_bound(budget)

    def neighbours(self, counts: ServerCounts, share: float) -> Iterator[ServerCounts]:
        """Yield the resizings, the probes of each zone, and the best combinations of those.

        This replays the probes, because it needs their costs to combine them.
        """
        if self._is_small:
            yield from super().neighbours(counts, share)
            return
        yield from (resized := list(self.resizings(counts, share)))
        if len(self.candidates) >= self._budget:
            return
        by_region = [list(self._probes(counts, kinds, share)) for kinds in self._regions]
        self._consider([*resized, *itertools.chain(*by_region)])
        score = self._scorer(resized)
        tried = [sorted(self._tried(probes), key=score) for probes in by_region]
        here, ranked = self.candidates[counts], sorted(itertools.chain(*tried), key=score)
        gains = sorted((t[0] for t in tried if t and score(t[0]) < score(here)), key=score)
        for number in {len(gains), len(gains) // 2, len(gains) // 4} - {0, 1}:
            yield _together(counts, gains[:number])
        larger = [each for each in ranked if each.offload > here.offload][:_PAIRED]
        smaller = [each for each in ranked if sum(each.counts) < sum(counts)][:_PAIRED]
        yield from (_together(counts, pair) for pair in itertools.product(larger, smaller))

    def _probes(
        self, counts: ServerCounts, kinds: Sequence[NDArray[np.intp]], share: float
    ) -> Iterator[ServerCounts]:
        """Yield the fleets with more or fewer of one kind in a region, or with another instead."""
        changed, prices = self._sites.changed, list(map(self._price, kinds))
        have = [int(np.take(counts, classes).sum()) for classes in kinds]
        steps = [max(round(share * count), 1) for count in have]
        for i, classes in enumerate(kinds):
            if have[i] or prices[i] == min(prices) or not any(have):
                yield changed(counts, classes, steps[i])
            if not have[i]:
                continue
            yield changed(counts, classes, -steps[i])
            for j, others in enumerate(kinds):
                if i != j and prices[i] and prices[j]:
                    lost, gained = swap_sizes(steps[i], prices[i], prices[j])
                    if lost <= 2 * have[i]:
                        yield changed(changed(counts, classes, -lost), others, gained)

    def _scorer(self, resized: Iterable[ServerCounts]) -> Callable[[CandidateFleet], float]:
        """Return the key that sorts probes. With a target, offload is worth what resizing pays."""
        worth, tried = 0.0, [self.best, *self._tried(resized)]
        low, *_, high = sorted([*tried, self.best], key=lambda each: each.offload)
        if self._inputs.goal.target and high.offload > low.offload:
            worth = max((high.cost - low.cost) / (high.offload - low.offload), 0)
        return lambda candidate: candidate.cost - worth * candidate.offload

    def _tried(self, fleets: Iterable[ServerCounts]) -> list[CandidateFleet]:
        return [
            self.candidates[c] for c in map(self._inputs.capped, fleets) if c in self.candidates
        ]

    def _price(self, classes: NDArray[np.intp]) -> float:
        return float(np.take(self._inputs.prices, classes).mean())


def _together(counts: ServerCounts, probes: Sequence[CandidateFleet]) -> ServerCounts:
    """Return the fleet that has the changes of all these probes."""
    changes = sum(np.subtract(each.counts, counts) for each in probes)
    return tuple(np.maximum(np.add(counts, changes), 0).tolist())
