"""A log as it is replayed in front of an origin, where each request keeps its own URL.

The origin reads signatures and ids from the queries, so those are sent as they were logged. The
requests are still grouped into contents by the cluster's rules, because only a content's other
requests show its size, and so whether a response was all of it.
"""

import contextlib
import string
from urllib.parse import quote

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cdn_core.errors import InputError
from cdn_core.http_caching.errors import HttpError
from cdn_core.http_caching.rules import Rules
from cdn_core.protocol.contents import Content
from cdn_core.scenario.schema import Scenario
from cdn_core.slices import Span
from cdn_core.traces.reading import read_logs
from cdn_core.traces.trace import NOT_WHOLE, UNCACHEABLE, Trace
from cdn_core.workload.demand import logged_demand
from cdn_core.workload.log_keys import LogKeys, merged, with_queries
from cdn_core.workload.log_ranges import with_ranges_placed
from loadgen.request import Request, range_within

_AS_LOGGED = string.punctuation.replace("#", "")
"""Only what cannot be sent in a request line is escaped."""


class OriginLog:
    def __init__(self, scenario: Scenario) -> None:
        if scenario.traffic.trace is None:
            raise InputError(
                "this cluster caches an origin; give a log of it: --set traffic.trace=LOG"
            )
        keys, options = LogKeys(scenario.catalog), scenario.traffic.log
        with_query = options.model_copy(update={"keep_query": True})
        by_url = read_logs(scenario.traffic.trace, with_query, cluster=scenario.cluster)
        urls = pl.Series(by_url.ids.tolist(), dtype=pl.String)
        self._targets, self._target_of = _targets(urls, keys), by_url.contents
        self._keyed = Rules(keys.rules).keyed
        by_key = merged(by_url, keys(pl.DataFrame({"id": urls})))
        self.demand = logged_demand(
            _with_versions_as_logged(scenario),
            with_ranges_placed(by_key, options.unlocated, scenario.catalog.slice_bytes),
        )
        assert self.demand.trace is not None
        self._trace = trace = self.demand.trace
        self._is_range = _ranges_in(trace) & bool(scenario.cluster.fleet)
        self._rows, self._counts = trace.contents.argsort(kind="stable"), trace.counts()
        self._firsts = self._counts.cumsum() - self._counts
        self._taken = np.zeros_like(self._counts)

    @property
    def has_ranges(self) -> bool:
        return bool(self._is_range.any())

    def take_request(self, content: int) -> Request:
        """Return the next logged request for one of the demand's contents.

        Random traffic may ask for a content more often than the log did, and then gets the same
        requests again.
        """
        row = self._rows[self._firsts[content] + self._taken[content] % self._counts[content]]
        self._taken[content] += 1
        target = name = quote(self._targets[int(self._target_of[row])], safe=_AS_LOGGED)
        with contextlib.suppress(HttpError):  # The cluster will refuse it, which is then counted.
            name = self._keyed(target).key
        size = int(self.demand.sizes[content])
        part = self._part(row, size) if self._is_range[row] else None
        return Request(Content(id=name, size=size, digest="", type=""), part, target)

    def _part(self, row: int, size: int) -> Span:
        trace = self._trace
        assert trace.sent is not None
        start = 0 if trace.offsets is None else int(trace.offsets[row])
        return range_within(size, start, int(trace.sent[row]))


def _targets(urls: pl.Series, keys: LogKeys) -> pl.Series:
    """Return what follows `/content/` for each URL: its path below the prefix, and its query."""
    targets, queried = keys.paths(urls).str.slice(1), with_queries(urls)
    if queried.is_empty():
        return targets
    return targets.scatter(queried["row"], targets.gather(queried["row"]) + "?" + queried["query"])


def _with_versions_as_logged(scenario: Scenario) -> Scenario:
    """Have each version be a content of its own from when it was logged, whatever the rules say."""
    log = scenario.traffic.log.model_copy(update={"versions": True})
    return scenario.model_copy(
        update={
            "traffic": scenario.traffic.model_copy(update={"log": log}),
            "catalog": scenario.catalog.model_copy(update={"rules": ()}),
        }
    )


def _ranges_in(trace: Trace) -> NDArray[np.bool_]:
    """Tell which requests got only a part of their content, or may have."""
    if trace.sent is None:
        return np.zeros(trace.requests, bool)
    sizes = trace.sizes[trace.contents]
    # An uncacheable response may have another size each time.
    has_left = (trace.sent < sizes) & ~trace.flagged(UNCACHEABLE)
    # Without statuses, a range that begins at byte 0 looks like a whole content.
    may_be_range = trace.offsets is not None and "status" not in trace.columns
    # A content without logged bytes may be empty, and would then refuse any range.
    return np.asarray((trace.flagged(NOT_WHOLE) | has_left | may_be_range) & (sizes > 0))
