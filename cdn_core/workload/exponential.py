"""Draws exponential random numbers in bulk, faster than NumPy's own generator does.

A compiled loop fills an array with uniform numbers, and NumPy's vectorised logarithm does the rest.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.jit import compiled
from cdn_core.engine.random_numbers import nth_draw
from cdn_core.workload.demand import Floats


def exponentials(rng: np.random.Generator, count: int) -> Floats:
    """Draw exponential numbers with mean 1."""
    numbers = _log_uniforms(rng, count)
    return np.negative(numbers, out=numbers)


def arrivals(rng: np.random.Generator, count: int, start: float, rate: float) -> Floats:
    """Draw the next `count` arrival times after `start` of a Poisson process."""
    times = _log_uniforms(rng, count)
    _accumulate(times, start, -1 / rate)
    return times


def _log_uniforms(rng: np.random.Generator, count: int) -> Floats:
    numbers = np.empty(count)
    _fill(numbers, np.uint64(rng.bit_generator.random_raw()))
    return np.log(numbers, out=numbers)


@compiled
def _fill(numbers: Any, seed: Any) -> None:
    for i in range(len(numbers)):
        numbers[i] = (np.int64(nth_draw(seed, i) >> np.uint64(12)) + 0.5) * 2.0**-52


@compiled
def _accumulate(gaps: Any, start: float, scale: float) -> None:
    total = 0.0
    for i in range(len(gaps)):
        total += gaps[i]
        gaps[i] = start + total * scale
