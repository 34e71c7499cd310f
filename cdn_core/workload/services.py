"""The laws of service times, all with mean 1."""

import math

import numpy as np

from cdn_core.scenario.schema import Traffic
from cdn_core.workload.demand import Floats
from cdn_core.workload.exponential import exponentials


def draw_services(traffic: Traffic, rng: np.random.Generator, count: int) -> Floats:
    """Under the `size` law these are ones, which the caller scales by each content's size."""
    if traffic.service == "exponential":
        return exponentials(rng, count)
    if traffic.service == "lognormal":
        variance = math.log1p(traffic.service_cv**2)
        return rng.lognormal(-variance / 2, math.sqrt(variance), count)
    return np.ones(count)
