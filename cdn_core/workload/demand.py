"""How popular and how large each content is."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cdn_core.errors import InputError
from cdn_core.scenario.schema import Scenario, Traffic
from cdn_core.traces.trace import Trace
from cdn_core.workload.directory import list_files

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Demand:
    shares: Floats
    """Each content's share of the requests."""
    sizes: Floats
    """Each content's bytes."""
    trace: Trace | None = None
    """The log that the shares come from, with its contents numbered like them."""

    @property
    def contents(self) -> int:
        return len(self.shares)

    @property
    def mean_size(self) -> float:
        """Over requests."""
        return max(float(self.shares @ self.sizes), 1.0)

    def service_seconds(self, scenario: Scenario) -> float:
        """The wall time of one mean service."""
        if scenario.traffic.service == "size" and scenario.cluster.upload_rate:
            return self.mean_size / scenario.cluster.upload_rate
        return scenario.traffic.service_seconds

    def request_rate(self, scenario: Scenario, servers: int) -> float:
        """Σλ: the requests in one mean service time."""
        if self.trace is not None and scenario.traffic.replay == "real-time":
            return self.trace.rate * self.service_seconds(scenario)
        return scenario.traffic.load * servers


def load_demand(scenario: Scenario, catalog: Mapping[str, int] | None = None) -> Demand:
    """`catalog` gives the sizes by id when a running cluster knows them."""
    if catalog is None and scenario.catalog.directory is not None:
        files = list_files(scenario.catalog.directory)
        catalog = {name: path.stat().st_size for name, path in files.items()}
    sizes = None if catalog is None else np.fromiter(catalog.values(), np.float64, len(catalog))
    if scenario.traffic.trace is not None:
        from cdn_core.traces.catalog import content_sizes, onto_catalog, trace_of

        trace = trace_of(scenario)
        if catalog is not None:
            trace = onto_catalog(trace, catalog)
        sizes = content_sizes(scenario, trace) if sizes is None else trace.sizes
        return Demand(trace.counts() / trace.requests, sizes, trace)
    if sizes is None:
        sizes = np.full(scenario.catalog.contents or 0, float(scenario.catalog.size))
    weights = _weights(scenario.traffic, len(sizes))
    return Demand(weights / weights.sum(), sizes)


def _weights(traffic: Traffic, contents: int) -> Floats:
    if traffic.classes is None:
        return np.arange(1.0, contents + 1) ** -(traffic.zipf or 0.0)
    weights = np.repeat([g.weight for g in traffic.classes], [g.contents for g in traffic.classes])
    if len(weights) != contents:
        raise InputError(f"traffic.classes holds {len(weights)} contents, the catalog {contents}")
    return weights
