"""Turns the demand for whole contents into the demand for their slices, which the engine sees.

Slices are numbered consecutively, content by content in the catalog's order. A content that is not
cut is its own only slice.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cdn_core.errors import InputError
from cdn_core.scenario.schema import MAX_CONTENTS, Scenario
from cdn_core.slices import slice_size_for
from cdn_core.workload.demand import Demand, Floats
from cdn_core.workload.watching import still_watching, watched_beyond

Numbers = NDArray[np.int64]

_CHUNK_REQUESTS = 2**18


class Pieces(NamedTuple):
    """Requests of a log, split into one piece for each slice that they touch."""

    requests: Numbers
    """The index of each piece's request, among those that were split."""
    slices: Numbers
    sent: Floats
    sent_before: Floats
    """The bytes of the same request that come before each piece."""


@dataclass(frozen=True)
class Cut:
    """Where a catalog's contents are cut."""

    firsts: Numbers
    """The number of each content's first slice, followed by the number of all slices."""
    slice_sizes: Numbers
    """Each content's slice size, or its whole size if it is not cut."""

    @cached_property
    def content_of(self) -> Numbers:
        """The content to which each slice belongs."""
        return np.repeat(np.arange(len(self.slice_sizes)), np.diff(self.firsts))

    @cached_property
    def starts(self) -> Floats:
        """The offset of each slice in its content."""
        index = np.arange(self.firsts[-1]) - self.firsts[self.content_of]
        return (index * self.slice_sizes[self.content_of]).astype(np.float64)

    def totals(self, values: NDArray[np.number]) -> Floats:
        """Add up a value of each slice to a value of each content."""
        return np.add.reduceat(values.astype(np.float64), self.firsts[:-1])

    def touched(self, demand: Demand, part: slice) -> tuple[Numbers, Numbers, Floats, Floats]:
        """Return the first and the last slice of each of these requests of the log, and its range.

        Whatever a log claims beyond the end of a content belongs to the last slice.
        """
        assert demand.trace is not None
        contents, starts = demand.trace.contents[part], demand.logged_offsets(part)
        stops, sizes = starts + demand.logged_bytes(part), self.slice_sizes[contents]
        first, last = self.firsts[contents], self.firsts[1:][contents] - 1
        low, high = (
            np.minimum(first + (offsets // sizes).astype(np.int64), last)
            for offsets in (starts, np.maximum(stops - 1, starts))
        )
        return low, high, starts, stops

    def pieces(self, demand: Demand, part: slice) -> Pieces:
        low, high, starts, stops = self.touched(demand, part)
        counts = high - low + 1
        requests = np.repeat(np.arange(len(low)), counts)
        slices = np.arange(len(requests)) + (low - counts.cumsum() + counts)[requests]
        begins = np.maximum(self.starts[slices], starts[requests])
        ends = np.where(slices == high[requests], stops[requests], np.roll(begins, -1))
        return Pieces(requests, slices, ends - begins, begins - starts[requests])


@dataclass(frozen=True, kw_only=True)
class SliceDemand(Demand):
    """The demand for slices. Its requests are those for single slices, and so are its services."""

    whole: Demand
    cut: Cut
    reached: Floats
    """For each slice, the share of its content's requests that touch it."""
    bytes_asked: Floats
    """For each slice, the mean bytes of it that one request for its content asks for."""

    @cached_property
    def sent(self) -> Floats:
        some = self.reached > 0
        return np.divide(self.bytes_asked, self.reached, out=self.sizes.copy(), where=some)

    @property
    def slices_per_request(self) -> float:
        return float((self.whole.shares[self.cut.content_of] * self.reached).sum())

    def request_rate(self, scenario: Scenario, streams: int | None = None) -> float:
        """Slices come more often than whole requests and are shorter, so Σλ is the same."""
        return self.whole.request_rate(scenario, streams)

    def logged_counts(self, share: float) -> Floats | None:
        if (trace := self.whole.trace) is None:
            return None
        return _logged(self.whole, self.cut, self.sizes, trace.boundary(share))[0]

    def mean_by_content(self, values: NDArray[np.number]) -> Floats:
        """Average a value of each slice over its content, with the slices weighted by size."""
        weights = np.maximum(self.sizes, 1)
        return self.cut.totals(values * weights) / self.cut.totals(weights)


def slice_demand(scenario: Scenario, demand: Demand) -> Demand:
    """Return the popularities and the sizes of what the engine sees: slices and uncut contents.

    That is a `SliceDemand`, or `demand` itself if it has no content left to cut.
    """
    wanted = scenario.catalog.slice_bytes
    if isinstance(demand, SliceDemand) or not 0 < wanted < demand.sizes.max():
        return demand
    cut = cut_of(demand, wanted)
    contents, starts = cut.content_of, cut.starts
    whole_sizes = demand.sizes[contents]
    sizes = np.minimum(cut.slice_sizes[contents], whole_sizes - starts)
    if demand.trace is not None:
        counts = np.maximum(demand.trace.counts(), 1)[contents]
        logged = _logged(demand, cut, sizes, demand.trace.requests)
        reached, asked = (each / counts for each in logged)
    else:
        begins, ends = (
            offsets / np.maximum(whole_sizes, 1) for offsets in (starts, starts + sizes)
        )
        reached = still_watching(demand.watch, begins)
        beyond = watched_beyond(demand.watch, begins) - watched_beyond(demand.watch, ends)
        asked = sizes if demand.watch == 1 else beyond * whole_sizes
    weights = demand.shares[contents] * reached
    return SliceDemand(
        weights / weights.sum(),
        sizes,
        is_passed=None if demand.is_passed is None else demand.is_passed[contents],
        whole=demand,
        cut=cut,
        reached=reached,
        bytes_asked=asked,
    )


def chunks(requests: int) -> Iterator[slice]:
    """Divide a log's first `requests` into parts whose pieces take little memory."""
    for start in range(0, requests, _CHUNK_REQUESTS):
        yield slice(start, min(start + _CHUNK_REQUESTS, requests))


def whole_demand(demand: Demand) -> Demand:
    """Undo `slice_demand`."""
    return demand.whole if isinstance(demand, SliceDemand) else demand


def require_fleet_for_slices(scenario: Scenario) -> None:
    """Refuse to study slices on servers with slots, where a service does not depend on bytes."""
    if scenario.catalog.slice_bytes and not scenario.cluster.fleet:
        raise InputError(
            "catalog.slice_size can be studied only on servers that store bytes and time a response"
            " by them; describe the servers with [[cluster.fleet]], or leave out catalog.slice_size"
        )


def slice_sizes_of(demand: Demand, wanted: int) -> Numbers:
    """Return each content's slice size, or its whole size if it is not cut."""
    sizes = np.maximum(demand.sizes, 1).astype(np.int64)
    if demand.slice_sizes is not None:
        return np.where(demand.passed, sizes, np.minimum(demand.slice_sizes, sizes)).astype(
            np.int64
        )
    large = np.flatnonzero((sizes > wanted) & ~demand.passed)
    sizes[large] = [slice_size_for(size, wanted) or size for size in sizes[large].tolist()]
    return sizes


def cut_of(demand: Demand, wanted: int) -> Cut:
    slice_sizes = slice_sizes_of(demand, wanted)
    counts = -(-np.maximum(demand.sizes, 1).astype(np.int64) // slice_sizes)
    if counts.sum() > MAX_CONTENTS:
        raise InputError(
            f"catalog.slice_size cuts the catalog into {counts.sum():,} slices, and the limit is"
            f" {MAX_CONTENTS:,}; make the slices larger"
        )
    return Cut(np.append(0, counts.cumsum()), slice_sizes)


def _logged(demand: Demand, cut: Cut, sizes: Floats, count: int) -> tuple[Floats, Floats]:
    """Return how many of the first `count` requests touch each slice, and the bytes they ask of it.

    A request takes all of each slice that it touches, less what lies outside its two ends.
    """
    changes, outside = np.zeros(len(sizes) + 1), np.zeros(len(sizes))
    for part in chunks(count):
        low, high, starts, stops = cut.touched(demand, part)
        np.add.at(changes, low, 1.0)
        np.add.at(changes, high + 1, -1.0)
        np.add.at(outside, low, starts - cut.starts[low])
        np.add.at(outside, high, cut.starts[high] + sizes[high] - stops)
    requests = changes[:-1].cumsum()
    return requests, requests * sizes - outside
