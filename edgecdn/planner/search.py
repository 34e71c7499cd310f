"""Looking for the cheapest fleet, where each look costs a replay."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

from edgecdn.planner.billing import Usage
from edgecdn.planner.menu import Counts
from edgecdn.planner.question import Question, Trial

_RUNG = 3
"""The factor between the sizes at which each class is first tried alone."""
_SHARES = (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32, 1 / 64)
"""Of a class's servers: the sizes of the steps, from coarse to fine."""
TOLERANCE = 0.003
"""A saving under this share of the cost is not pursued. Runs differ by about as much."""
_BATCH = 4
"""Fleets tried side by side. It is fixed, so that the answer does not depend on the cores."""

Moves = Callable[[Counts, float], Iterable[Counts]]


class Search:
    def __init__(
        self, question: Question, usages: Callable[[Sequence[Counts]], list[Usage]]
    ) -> None:
        self._question, self._usages = question, usages
        self._none = (0,) * len(question.prices)
        self.trials: dict[Counts, Trial] = {}
        """They all have a server. No edges at all is the rival that the best has to beat."""

    @property
    def best(self) -> Trial:
        return min(self.trials.values(), key=lambda trial: trial.rank)

    def try_out(self, fleets: Iterable[Counts]) -> None:
        useful = dict.fromkeys(map(self._question.within_use, fleets))
        new = [counts for counts in useful if any(counts) and counts not in self.trials]
        for counts, usage in zip(new, self._usages(new), strict=True):
            self.trials[counts] = self._question.trial(counts, usage)

    def survey(self, guess: Counts) -> None:
        """Each class alone at sizes far apart, the cheapest first, and the user's own guess."""
        most, rungs = self._question.most, [guess]
        self.try_out(_changed(self._none, i, 1) for i in range(len(most)))
        for i, top in enumerate(most):
            sizes = (min(_RUNG**power, top) for power in range(1, 2 + int(math.log(top, _RUNG))))
            rungs += [_changed(self._none, i, size) for size in sizes]
        rungs.sort(key=self._question.server_cost)
        for start in range(0, len(rungs), _BATCH):
            self._consider(rungs[start : start + _BATCH])
        if self.best.shortfall:
            self.try_out([most])

    def descend(
        self,
        moves: Moves | None = None,
        shares: Sequence[float] = _SHARES,
        budget: float = math.inf,
    ) -> None:
        """Go to the best neighbour while one is better, and then look closer."""
        for share in shares:
            while len(self.trials) < budget:
                here = self.best
                self._consider((moves or self.neighbours)(here.counts, share))
                is_nearer = self.best.shortfall < here.shortfall
                if not is_nearer and self.best.cost >= here.cost * (1 - TOLERANCE / 10):
                    break

    def rule_out(self, budget: int) -> None:
        """Branch and bound, which in a small case leaves no cheaper fleet untried.

        No fleet in a box of counts has cheaper servers than its lowest corner, or a lower bill
        than its highest.
        """
        question, boxes = self._question, [(0.0, self._none, self._question.most)]
        while boxes and len(self.trials) < budget:
            bar, batch = self._bar * (1 - TOLERANCE), list[tuple[Counts, Counts]]()
            while boxes and len(batch) < _BATCH:
                least, low, high = heapq.heappop(boxes)
                if least < bar and any(high := self._affordable(low, high, bar)):
                    batch.append((low, high))
            self.try_out(high for _, high in batch)
            for low, high in batch:
                if low != high and not (top := self.trials[high]).shortfall:
                    for part in self._halves(low, high):
                        heapq.heappush(boxes, (question.server_cost(part[0]) + top.bill, *part))

    def resizings(self, counts: Counts, share: float) -> Iterator[Counts]:
        """The same mix, smaller and larger by at least one server."""
        cheapest = min(
            (i for i, n in enumerate(counts) if n), key=self._question.prices.__getitem__
        )
        for sign in (-1, 1):
            resized = scaled(counts, 1 + sign * share)
            yield resized if resized != counts else _changed(counts, cheapest, sign)

    def neighbours(self, counts: Counts, share: float) -> Iterator[Counts]:
        """More or fewer of one class, and swaps between two that cost no more."""
        prices, money = self._question.prices, self._question.server_cost(counts)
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
    def _bar(self) -> float:
        """The cost to beat."""
        question, best = self._question, self.best
        if question.target:
            return math.inf if best.shortfall else best.cost
        return min(best.cost, question.tariff.bill(question.before))

    def _consider(self, fleets: Iterable[Counts]) -> None:
        """Try those whose servers alone do not cost too much."""
        question = self._question
        left, useful = self._bar - question.least_bill, map(question.within_use, fleets)
        self.try_out(counts for counts in useful if question.server_cost(counts) < left)

    def _affordable(self, low: Counts, high: Counts, bar: float) -> Counts:
        """`high`, less what no fleet above `low` could pay for."""
        question = self._question
        left = max(bar - question.least_bill - question.server_cost(low), 0)
        return tuple(
            min(top, bottom + int(left / price)) if price and left < math.inf else top
            for bottom, top, price in zip(low, high, question.prices, strict=True)
        )

    def _halves(self, low: Counts, high: Counts) -> Iterator[tuple[Counts, Counts]]:
        widths = [top - bottom for bottom, top in zip(low, high, strict=True)]
        i = max(range(len(low)), key=lambda i: (widths[i] * self._question.prices[i], widths[i]))
        yield low, _changed(high, i, widths[i] // 2 - widths[i])
        yield _changed(low, i, widths[i] // 2 + 1), high


def scaled(counts: Counts, factor: float) -> Counts:
    return tuple(round(count * factor) for count in counts)


def _changed(counts: Counts, i: int, by: int) -> Counts:
    return (*counts[:i], max(counts[i] + by, 0), *counts[i + 1 :])
