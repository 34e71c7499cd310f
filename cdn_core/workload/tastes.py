"""Draws the zone of each generated request, and gives each zone a popularity ranking of its own.

A zone's own ranking is a permutation of the common one. It is of the form (a × rank + b) mod n, so
it takes two numbers to store, however large the catalog is.
"""

import math

import numpy as np
from numpy.typing import NDArray

from cdn_core.scenario.schema import Scenario
from cdn_core.scenario.zones import traffic_shares
from cdn_core.workload.seeds import generator

ZoneNumbers = NDArray[np.uint16]


class Tastes:
    """The zones' shares and rankings, which are the same in all of a scenario's runs."""

    def __init__(self, scenario: Scenario, contents: int) -> None:
        zones, rng = scenario.cluster.zones, generator(scenario.seed, "tastes")
        self._contents, self._shares = contents, np.array(traffic_shares(zones))
        self._own = np.array([0.0, *(z.own_taste * (not scenario.traffic.trace) for z in zones)])
        self._factors = np.array([_coprime(contents, rng) for _ in self._shares])
        self._terms = rng.integers(contents, size=len(self._shares))

    def draw_zones(self, count: int, rng: np.random.Generator) -> ZoneNumbers:
        if self._shares.max() == 1:
            return np.full(count, self._shares.argmax(), np.uint16)
        return rng.choice(len(self._shares), count, p=self._shares).astype(np.uint16)

    def apply(
        self, ranks: NDArray[np.int64], zones: ZoneNumbers, rng: np.random.Generator
    ) -> NDArray[np.int64]:
        """Return the common ranks of these requests, of which some follow their zone's ranking."""
        if not self._own.any():
            return ranks
        own = (self._factors[zones] * ranks + self._terms[zones]) % self._contents
        return np.where(rng.random(len(ranks)) < self._own[zones], own, ranks)

    def mixed(self, shares: NDArray[np.float64]) -> NDArray[np.float64] | None:
        """Turn each rank's share within a ranking into its share of all zones' requests.

        Return None if all zones follow the common ranking.
        """
        weights = self._shares * self._own
        if not weights.any():
            return None
        mixed, ranks = shares * max(1 - weights.sum(), 0.0), np.arange(self._contents)
        for z in np.flatnonzero(weights):
            mixed[(self._factors[z] * ranks + self._terms[z]) % self._contents] += (
                weights[z] * shares
            )
        return mixed


def _coprime(number: int, rng: np.random.Generator) -> int:
    while math.gcd(factor := int(rng.integers(1, number + 1)), number) != 1:
        pass
    return factor
