"""Draws service times from the distribution that `traffic.service` names."""

import math

import numpy as np

from cdn_core.scenario.schema import Traffic
from cdn_core.workload.demand import Floats
from cdn_core.workload.exponential import exponentials


def draw_services(traffic: Traffic, rng: np.random.Generator, count: int) -> Floats:
    """Draw service times with mean 1. For `size` they are all 1, and the caller scales them."""
    if traffic.service == "exponential":
        return exponentials(rng, count)
    if traffic.service == "lognormal":
        variance = math.log1p(traffic.service_cv**2)
        return rng.lognormal(-variance / 2, math.sqrt(variance), count)
    return np.ones(count)
