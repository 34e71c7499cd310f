"""Looking for the cheapest fleet, where each look costs a replay."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

from edgecdn.planner.billing import Usage
from edgecdn.planner.inputs import Candidate, PlanInputs
from edgecdn.planner.server_options import ServerCounts

_SURVEY_FACTOR = 3
"""The factor between the sizes at which each class is first tried alone."""
_STEP_SHARES = (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32, 1 / 64)
"""Of a class's servers: the sizes of the steps, from coarse to fine."""
TOLERANCE = 0.003
"""A saving under this share of the cost is not pursued. Runs differ by about as much."""
_BATCH_SIZE = 4
"""Fleets tried side by side. It is fixed, so that the answer does not depend on the cores."""

Moves = Callable[[ServerCounts, float], Iterable[ServerCounts]]


class FleetSearch:
    def __init__(
        self, inputs: PlanInputs, usages: Callable[[Sequence[ServerCounts]], list[Usage]]
    ) -> None:
        self._inputs, self._usages = inputs, usages
        self._none = (0,) * len(inputs.prices)
        self.candidates: dict[ServerCounts, Candidate] = {}
        """They all have a server. No edges at all is the rival that the best has to beat."""

    @property
    def best(self) -> Candidate:
        return min(self.candidates.values(), key=lambda candidate: candidate.rank)

    def evaluate(self, fleets: Iterable[ServerCounts]) -> None:
        useful = dict.fromkeys(map(self._inputs.capped, fleets))
        new = [counts for counts in useful if any(counts) and counts not in self.candidates]
        for counts, usage in zip(new, self._usages(new), strict=True):
            self.candidates[counts] = self._inputs.candidate(counts, usage)

    def survey(self, guess: ServerCounts) -> None:
        """Each class alone at sizes far apart, the cheapest first, and the user's own guess."""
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
        """Go to the best neighbour while one is better, and then look closer."""
        for share in shares:
            while len(self.candidates) < budget:
                here = self.best
                self._consider((moves or self.neighbours)(here.counts, share))
                is_nearer = self.best.shortfall < here.shortfall
                if not is_nearer and self.best.cost >= here.cost * (1 - TOLERANCE / 10):
                    break

    def branch_and_bound(self, budget: int) -> None:
        """Branch and bound, which in a small case leaves no cheaper fleet untried.

        No fleet in a box of counts has cheaper servers than its lowest corner, or a lower bill
        than its highest.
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
                    for part in self._halves(low, high):
                        heapq.heappush(boxes, (inputs.server_cost(part[0]) + top.bill, *part))

    def resizings(self, counts: ServerCounts, share: float) -> Iterator[ServerCounts]:
        """The same mix, smaller and larger by at least one server."""
        cheapest = min((i for i, n in enumerate(counts) if n), key=self._inputs.prices.__getitem__)
        for sign in (-1, 1):
            resized = scaled(counts, 1 + sign * share)
            yield resized if resized != counts else _changed(counts, cheapest, sign)

    def neighbours(self, counts: ServerCounts, share: float) -> Iterator[ServerCounts]:
        """More or fewer of one class, and swaps between two that cost no more."""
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
                gained = max(int(steps[i] * prices[i] / prices[j]), 1)
                lost = max(steps[i], math.ceil(gained * prices[j] / prices[i]))
                yield _changed(_changed(counts, i, -lost), j, gained)

    @property
    def _cost_to_beat(self) -> float:
        """The cost to beat."""
        inputs, best = self._inputs, self.best
        if inputs.target:
            return math.inf if best.shortfall else best.cost
        return min(best.cost, inputs.tariff.bill(inputs.before))

    def _consider(self, fleets: Iterable[ServerCounts]) -> None:
        """Try those whose servers alone do not cost too much."""
        inputs = self._inputs
        left, useful = self._cost_to_beat - inputs.least_bill, map(inputs.capped, fleets)
        self.evaluate(counts for counts in useful if inputs.server_cost(counts) < left)

    def _affordable(self, low: ServerCounts, high: ServerCounts, threshold: float) -> ServerCounts:
        """`high`, less what no fleet above `low` could pay for."""
        inputs = self._inputs
        left = max(threshold - inputs.least_bill - inputs.server_cost(low), 0)
        return tuple(
            min(top, bottom + int(left / price)) if price and left < math.inf else top
            for bottom, top, price in zip(low, high, inputs.prices, strict=True)
        )

    def _halves(
        self, low: ServerCounts, high: ServerCounts
    ) -> Iterator[tuple[ServerCounts, ServerCounts]]:
        widths = [top - bottom for bottom, top in zip(low, high, strict=True)]
        i = max(range(len(low)), key=lambda i: (widths[i] * self._inputs.prices[i], widths[i]))
        yield low, _changed(high, i, widths[i] // 2 - widths[i])
        yield _changed(low, i, widths[i] // 2 + 1), high


def scaled(counts: ServerCounts, factor: float) -> ServerCounts:
    return tuple(round(count * factor) for count in counts)


def _changed(counts: ServerCounts, i: int, by: int) -> ServerCounts:
    return (*counts[:i], max(counts[i] + by, 0), *counts[i + 1 :])
