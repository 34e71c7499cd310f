"""Draws the sizes of generated contents, on which the simulator and the data center must agree."""

import math

import numpy as np
from numpy.typing import NDArray

from cdn_core.scenario.schema import MAX_SIZE, Scenario
from cdn_core.workload.seeds import generator


def generated_sizes(scenario: Scenario, count: int, run: int = 0) -> NDArray[np.float64]:
    """Draw lognormal sizes, in whole bytes. A live cluster uses those of run 0."""
    catalog = scenario.catalog
    if not catalog.size_cv:
        return np.full(count, float(catalog.size))
    variance = math.log1p(catalog.size_cv**2)
    rng = generator(scenario.seed, "sizes", run)
    factors = rng.lognormal(-variance / 2, math.sqrt(variance), count)
    return np.clip(np.round(catalog.size * factors), 1, MAX_SIZE)
