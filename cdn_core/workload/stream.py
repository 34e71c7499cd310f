"""The request stream, which depends on the seed and the traffic but never on the policy."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cdn_core.scenario import Scenario
from cdn_core.seeds import generator
from cdn_core.workload.alias import AliasSampler
from cdn_core.workload.demand import Demand, Floats
from cdn_core.workload.services import draw_services

BATCH = 8192
"""Small enough to stay in the processor's cache."""


class Requests(NamedTuple):
    """Times are in mean services."""

    times: Floats
    contents: NDArray[np.int64]
    services: Floats


class RequestStream:
    """An endless iterator over batches of Poisson arrivals."""

    def __init__(self, scenario: Scenario, demand: Demand, servers: int, run: int = 0) -> None:
        self.rate = scenario.traffic.load * servers
        self._traffic = scenario.traffic
        self._rng = generator(scenario.seed, "requests", run)
        self._service_rng = generator(scenario.seed, "services", run)
        self._popularity = AliasSampler(demand.shares, self._rng)
        self._demand, self._mean_size = demand, demand.mean_size
        self._now = 0.0

    def __iter__(self) -> "RequestStream":
        return self

    def __next__(self) -> Requests:
        gaps = self._rng.standard_exponential(BATCH)
        times = self._now + gaps.cumsum() * (1 / self.rate)
        self._now = times[-1]
        contents = self._popularity.draw(BATCH)
        services = draw_services(self._traffic, self._service_rng, len(times))
        if self._traffic.service == "size":
            services *= self._demand.sizes[contents] / self._mean_size
        return Requests(times, contents, services)
