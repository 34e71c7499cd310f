"""Searches for the cheapest fleet with few evaluations, because each one replays the log.

A fleet is a number of servers for each class. `survey` tries each class alone at sizes far apart.
`descend` is a local search from the best fleet so far, with ever smaller steps. `branch_and_bound`
then looks for cheaper fleets elsewhere, for as long as its budget lasts.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

from edgecdn.planner.inputs import CandidateFleet, PlanInputs
from edgecdn.planner.server_options import ServerCounts
from edgecdn.planner.tariff import Usage

_SURVEY_FACTOR = 3
"""The ratio between the sizes in the survey. A larger one saves replays, but leaves `descend`
further to go.
"""
_STEP_SHARES = (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32, 1 / 64)
"""The steps of the local search, from coarse to fine, as shares of a class's servers."""
TOLERANCE = 0.003
"""A saving under this share of the cost is not pursued, since runs differ by about as much."""
_BATCH_SIZE = 4
"""The fleets that are replayed in parallel. It is fixed, so that the answer does not depend on the
number of cores. A larger batch would replay more fleets that an earlier result rules out.
"""

Moves = Callable[[ServerCounts, float], Iterable[ServerCounts]]
"""A function that gives the fleets one step away from a fleet, for a step of a given share."""


class FleetSearch:
    """Collects evaluated fleets. `usages` gives the origin's usage for each fleet of a batch."""

    def __init__(
        self, inputs: PlanInputs, usages: Callable[[Sequence[ServerCounts]], list[Usage]]
    ) -> None:
        self._inputs, self._usages = inputs, usages
        self._none = (0,) * len(inputs.prices)
        self.candidates: dict[ServerCounts, CandidateFleet] = {}
        """The fleets evaluated so far. The empty fleet is never among them."""

    @property
    def best(self) -> CandidateFleet:
        return min(self.candidates.values(), key=lambda candidate: candidate.rank)

    def evaluate(self, fleets: Iterable[ServerCounts]) -> None:
        """Replay the fleets that are new and not empty, and add them to the candidates."""
        useful = dict.fromkeys(map(self._inputs.capped, fleets))
        new = [counts for counts in useful if any(counts) and counts not in self.candidates]
        for counts, usage in zip(new, self._usages(new), strict=True):
            self.candidates[counts] = self._inputs.candidate(counts, usage)

    def survey(self, guess: ServerCounts) -> None:
        """Try the user's `guess`, and each class alone at sizes far apart, the cheapest first."""
        most, fleets = self._inputs.most, [guess]
        self.evaluate(_changed(self._none, i, 1) for i in range(len(most)))
        for i, top in enumerate(most):
            sizes = (
                min(_SURVEY_FACTOR**power, top)
                for power in range(1, 2 + int(math.log(top, _SURVEY_FACTOR)))
            )
            fleets += [_changed(self._none, i, size) for size in sizes]
        fleets.sort(key=self._inputs.server_cost)
        for start in range(0, len(fleets), _BATCH_SIZE):
            self._consider(fleets[start : start + _BATCH_SIZE])
        if self.best.shortfall:
            self.evaluate([most])

    def descend(
        self,
        moves: Moves | None = None,
        shares: Sequence[float] = _STEP_SHARES,
        budget: float = math.inf,
    ) -> None:
        """Move to the best neighbour for as long as that helps, and repeat with each smaller step.

        The search stops early once there are `budget` candidates.
        """
        for share in shares:
            while len(self.candidates) < budget:
                here = self.best
                self._consider((moves or self.neighbours)(here.counts, share))
                is_nearer = self.best.shortfall < here.shortfall
                if not is_nearer and self.best.cost >= here.cost * (1 - TOLERANCE / 10):
                    break

    def branch_and_bound(self, budget: int) -> None:
        """Try the fleets that could still be cheaper, until there are `budget` candidates.

        A box is all the fleets between a low and a high count for each class. No fleet in a box has
        cheaper servers than its lowest corner, or a lower bill than its highest corner. The sum of
        those two bounds the box's cost. Boxes that might beat the best fleet are halved, and the
        rest are dropped.
        """
        inputs, boxes = self._inputs, [(0.0, self._none, self._inputs.most)]
        while boxes and len(self.candidates) < budget:
            threshold, batch = (
                self._cost_to_beat * (1 - TOLERANCE),
                list[tuple[ServerCounts, ServerCounts]](),
            )
            while boxes and len(batch) < _BATCH_SIZE:
                least, low, high = heapq.heappop(boxes)
                if least < threshold and any(high := self._affordable(low, high, threshold)):
                    batch.append((low, high))
            self.evaluate(high for _, high in batch)
            for low, high in batch:
                if low != high and not (top := self.candidates[high]).shortfall:
                    bill = top.bill + top.cross_zone_bill
                    for part in self._halves(low, high):
                        heapq.heappush(boxes, (inputs.server_cost(part[0]) + bill, *part))

    def resizings(self, counts: ServerCounts, share: float) -> Iterator[ServerCounts]:
        """Yield the same mix, smaller and larger by `share` and by at least one server."""
        cheapest = min((i for i, n in enumerate(counts) if n), key=self._inputs.prices.__getitem__)
        for sign in (-1, 1):
            resized = self._inputs.scaled(counts, 1 + sign * share)
            yield resized if resized != counts else _changed(counts, cheapest, sign)

    def neighbours(self, counts: ServerCounts, share: float) -> Iterator[ServerCounts]:
        """Yield the resizings, more or fewer of each class, and swaps from one class to another."""
        prices, money = self._inputs.prices, self._inputs.server_cost(counts)
        yield from self.resizings(counts, share)
        steps = [
            max(round(share * (count or (money / price if price else 0))), 1)
            for count, price in zip(counts, prices, strict=True)
        ]
        for i, step in enumerate(steps):
            yield from (_changed(counts, i, step), _changed(counts, i, -step))
        for i, j in itertools.permutations(range(len(counts)), 2):
            if counts[i] and prices[i] and prices[j]:
                lost, gained = swap_sizes(steps[i], prices[i], prices[j])
                yield _changed(_changed(counts, i, -lost), j, gained)

    @property
    def _cost_to_beat(self) -> float:
        """The cost of the best acceptable choice so far. Without a target, no edges is a choice
        too.
        """
        inputs, best = self._inputs, self.best
        if inputs.goal.target:
            return math.inf if best.shortfall else best.cost
        return min(best.cost, inputs.bill_before)

    def _consider(self, fleets: Iterable[ServerCounts]) -> None:
        """Evaluate the fleets whose servers are cheap enough to beat the best cost."""
        inputs = self._inputs
        left, useful = self._cost_to_beat - inputs.least_bill, map(inputs.capped, fleets)
        self.evaluate(counts for counts in useful if inputs.server_cost(counts) < left)

    def _affordable(self, low: ServerCounts, high: ServerCounts, threshold: float) -> ServerCounts:
        """Lower a box's `high` corner to the counts that could still beat `threshold`."""
        inputs = self._inputs
        left = max(threshold - inputs.least_bill - inputs.server_cost(low), 0)
        return tuple(
            min(top, bottom + int(left / price)) if price and left < math.inf else top
            for bottom, top, price in zip(low, high, inputs.prices, strict=True)
        )

    def _halves(
        self, low: ServerCounts, high: ServerCounts
    ) -> Iterator[tuple[ServerCounts, ServerCounts]]:
        """Split a box in two, along the class in which it spans the most money."""
        widths = [top - bottom for bottom, top in zip(low, high, strict=True)]
        i = max(range(len(low)), key=lambda i: (widths[i] * self._inputs.prices[i], widths[i]))
        yield low, _changed(high, i, widths[i] // 2 - widths[i])
        yield _changed(low, i, widths[i] // 2 + 1), high


def swap_sizes(step: int, price: float, other_price: float) -> tuple[int, int]:
    """Return how many servers to give up, at least `step`, and how many others they pay for."""
    gained = max(int(step * price / other_price), 1)
    return max(step, math.ceil(gained * other_price / price)), gained


def _changed(counts: ServerCounts, i: int, by: int) -> ServerCounts:
    return (*counts[:i], max(counts[i] + by, 0), *counts[i + 1 :])
