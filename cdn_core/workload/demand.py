"""Works out how popular and how large each content is, from a scenario or from its log."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cdn_core.errors import InputError
from cdn_core.locating import ZoneMap
from cdn_core.scenario.schema import Scenario, Traffic
from cdn_core.traces.trace import Trace
from cdn_core.workload.directory import list_files
from cdn_core.workload.sizes import generated_sizes
from cdn_core.workload.tastes import Tastes

Floats = NDArray[np.float64]
Booleans = NDArray[np.bool_]


@dataclass(frozen=True)
class Demand:
    """The popularity and the size of each content, in arrays indexed by the content's number."""

    shares: Floats
    """Each content's share of the requests."""
    sizes: Floats
    """Each content's size in bytes."""
    trace: Trace | None = None
    """The log that the shares come from, if any. It numbers the contents in the same way."""
    has_drawn_sizes: bool = False
    """Whether the sizes are random, so that each run of a simulation draws its own."""
    watch: float = 1.0
    """The mean share of a content that a drawn request asks for, from the beginning."""
    is_passed: Booleans | None = None
    """Whether each content is passed on without being stored. It is None if none is."""
    is_replaced: Booleans | None = None
    """Whether each content is one of several versions of a log's content. It is None if none is."""
    slice_sizes: Floats | None = None
    """A slice size for each content, to use instead of the scenario's."""
    ranked_shares: Floats | None = None
    """Each rank's share of the requests that follow one ranking. It is None if all zones have the
    same taste, because `shares` is then the same.
    """

    def in_run(self, scenario: Scenario, run: int) -> "Demand":
        """Return the demand with the sizes that this run draws. Run 0 has the present ones."""
        if not (self.has_drawn_sizes and run):
            return self
        return replace(self, sizes=generated_sizes(scenario, self.contents, run))

    @property
    def contents(self) -> int:
        return len(self.shares)

    @property
    def passed(self) -> Booleans:
        return np.zeros(self.contents, bool) if self.is_passed is None else self.is_passed

    @cached_property
    def mean_size(self) -> float:
        """The mean size of the content that a request asks for."""
        return self._mean_of(self.sizes)

    @cached_property
    def sent(self) -> Floats:
        """The mean bytes sent for one request, for each content.

        This is less than the content's size if viewers leave early, or a log has ranges.
        """
        trace = self.trace
        if trace is None or trace.sent is None:
            return self.sizes * self.watch if self.watch < 1 else self.sizes
        totals = np.zeros(self.contents)
        np.add.at(totals, trace.contents, trace.sent)
        return totals / np.maximum(trace.counts(), 1)

    @cached_property
    def mean_sent(self) -> float:
        """The mean bytes sent for one request, over all contents."""
        return self._mean_of(self.sent)

    def share_of(self, contents: Booleans | None) -> float:
        """Return these contents' share of the bytes asked for. None stands for no contents."""
        if contents is None:
            return 0.0
        return float((self.shares * self.sent)[contents].sum()) / self.mean_sent

    def _mean_of(self, sizes: Floats) -> float:
        """Weigh `sizes` by popularity.

        A dot product is avoided because its rounding depends on the number of threads, so that one
        seed could give different runs.
        """
        return max(float((self.shares * sizes).sum()), 1.0)

    def logged_bytes(self, part: slice = slice(None)) -> Floats:
        """Return the bytes that each request in this part of the log asks for."""
        trace = self.trace
        assert trace is not None
        if trace.sent is None:
            return self.sizes[trace.contents[part]]
        return trace.sent[part].astype(np.float64)

    def logged_offsets(self, part: slice = slice(None)) -> Floats:
        """Return the first byte that each request in this part of the log asks for."""
        trace = self.trace
        assert trace is not None
        if trace.sent is None or trace.offsets is None:
            return np.zeros(len(trace.contents[part]))
        return trace.offsets[part].astype(np.float64)

    def logged_counts(self, share: float) -> Floats | None:
        """Count each content's requests in the first `share` of the log, if there is a log."""
        return None if self.trace is None else self.trace.counts(share).astype(np.float64)

    def footprints(self, scenario: Scenario) -> NDArray[np.int64]:
        """Return the storage that each content takes: its bytes in a fleet, or else one slot.

        A content that is passed takes more than any server has, so no policy can store it.
        """
        sizes = np.maximum(self.sizes, 1) if scenario.cluster.fleet else np.ones(self.contents)
        footprints = sizes.astype(np.int64)
        if self.is_passed is not None:
            footprints[self.is_passed] = max(group.storage for group in scenario.groups) + 1
        return footprints

    def most_replicas(self, scenario: Scenario) -> int:
        """Estimate how many replicas the servers hold when they are full."""
        stored = self.footprints(scenario)[~self.passed]
        typical = stored.mean() if len(stored) else np.inf
        each = (g.servers * min(g.storage / typical, self.contents) for g in scenario.groups)
        return round(sum(each))

    def lengths(self, scenario: Scenario) -> Floats:
        """Return each content's mean service time, relative to the mean over all requests."""
        if scenario.cluster.fleet:
            return self.sent / self.mean_sent
        if scenario.traffic.service == "size":
            return self.sizes / self.mean_size
        return np.ones(self.contents)

    def service_seconds(self, scenario: Scenario) -> float:
        """Return the seconds that one mean service takes."""
        if scenario.cluster.fleet:
            return self.mean_sent / scenario.traffic.stream_rate
        if scenario.traffic.service == "size" and scenario.cluster.upload_rate:
            return self.mean_size / scenario.cluster.upload_rate
        return scenario.traffic.service_seconds

    def request_rate(self, scenario: Scenario, streams: int | None = None) -> float:
        """Return Σλ, the number of requests in one mean service time.

        `streams` replaces the scenario's own number of streams, for a cluster that has more or
        fewer.
        """
        traffic = scenario.traffic
        if self.trace is not None and traffic.replay == "real-time":
            return self.trace.rate * (1 + traffic.growth) * self.service_seconds(scenario)
        if traffic.demand:
            return traffic.demand / traffic.stream_rate
        return traffic.load * (scenario.streams if streams is None else streams)


def load_demand(scenario: Scenario, catalog: Mapping[str, int] | None = None) -> Demand:
    """Build a scenario's demand, reading its log or listing its directory if it has one.

    A running cluster passes its `catalog`, which maps each id to its size.
    """
    if catalog is None and scenario.catalog.origin and scenario.traffic.trace is None:
        raise InputError(
            "catalog.origin only runs live, since nobody knows its contents in advance;"
            " to study it, set traffic.trace to a log of it"
        )
    if catalog is None and scenario.cluster.geo_database:
        ZoneMap(scenario.cluster)  # A study refuses the database that a cluster would refuse.
    if catalog is None and scenario.catalog.directory is not None:
        files = list_files(scenario.catalog.directory)
        catalog = {name: path.stat().st_size for name, path in files.items()}
    sizes = None if catalog is None else np.fromiter(catalog.values(), np.float64, len(catalog))
    is_drawn = sizes is None and scenario.catalog.size_cv > 0
    if scenario.traffic.trace is not None:
        # Only a log needs Polars, which is slow to import.
        from cdn_core.workload.log_catalog import onto_catalog, trace_of

        if catalog is None:
            return logged_demand(scenario, trace_of(scenario))
        trace = onto_catalog(trace_of(scenario), catalog)
        if not scenario.cluster.fleet:  # In slots, a part of a content is no shorter a service.
            trace = replace(trace, sent=None, offsets=None)
        return Demand(trace.counts() / trace.requests, trace.sizes, trace)
    if sizes is None:
        sizes = generated_sizes(scenario, scenario.catalog.contents or 0)
    weights = _weights(scenario.traffic, len(sizes))
    watch = scenario.traffic.watch if scenario.cluster.fleet else 1.0
    shares = weights / weights.sum()
    if (mixed := Tastes(scenario, len(sizes)).mixed(shares)) is None:
        return Demand(shares, sizes, None, is_drawn, watch)
    return Demand(mixed, sizes, None, is_drawn, watch, ranked_shares=shares)


def logged_demand(scenario: Scenario, trace: Trace) -> Demand:
    """Build the demand of a log that has been read, for the contents that a cluster would store."""
    from cdn_core.workload.log_catalog import logged_sizes
    from cdn_core.workload.log_storage import as_stored

    has_sizes = bool(trace.sizes.any())
    trace, is_passed, is_replaced = as_stored(
        scenario, trace if has_sizes else replace(trace, sent=None)
    )
    return Demand(
        trace.counts() / trace.requests,
        logged_sizes(scenario, trace),
        trace,
        not has_sizes and scenario.catalog.size_cv > 0 and not scenario.traffic.is_replay,
        is_passed=is_passed,
        is_replaced=is_replaced,
    )


def _weights(traffic: Traffic, contents: int) -> Floats:
    if traffic.classes is None:
        return np.arange(1.0, contents + 1) ** -(traffic.zipf or 0.0)
    weights = np.repeat([g.weight for g in traffic.classes], [g.contents for g in traffic.classes])
    if len(weights) != contents:
        raise InputError(f"traffic.classes holds {len(weights)} contents, the catalog {contents}")
    return weights
