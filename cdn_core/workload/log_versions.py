"""Finds where a log's contents were replaced, from the changes in their sizes.

The bytes of a response also vary when a viewer leaves, when another encoding is sent, or when a
server counts its headers. Those sizes mix with the content's own, whereas a replaced content's size
never comes back. So the responses for a content are cut into *epochs*, such that no size occurs in
two of them. An epoch is a version if any of these shows that its size is a whole content's:

- The log states the size, and does not only count bytes.
- The size occurs twice.
- It is the largest so far, and follows a size that is a whole content's.
- Contents of that magnitude are nearly always sent whole.
- The size is too near the content's others for a viewer who left, and other contents are replaced.
"""

import bisect
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cdn_core.traces.trace import NOT_WHOLE, UNCACHEABLE, Trace

HEADER_BYTES = 2048
"""The most by which responses can differ because a server counts its headers."""
_RARELY = 0.02
"""Responses are nearly always whole if at most this share of those within an epoch are shorter."""
_ENOUGH_RESPONSES = 10
"""That share is believed only if it rests on at least this many responses."""
_NEAR = 0.02
"""Two sizes are near if they differ by at most this share. Few viewers leave so late."""
_SCATTERED, _FEW_CONTENTS = 0.2, 3
"""A short size repeats by chance if it has at most this share of the responses during its time, or
if more contents than this have it. Viewers who leave often get a multiple of a buffer's size.
"""
_BATCH_REQUESTS = 1_000_000
"""Contents are examined in batches of about this many requests, which limits the memory."""
_MAGNITUDES = 20

Booleans = NDArray[np.bool_]
Floats = NDArray[np.float64]
Numbers = NDArray[np.int64]


@dataclass(frozen=True)
class Versions:
    """The versions of the contents that were replaced, in order of content and then of time."""

    contents: Numbers
    firsts: Numbers
    """The number of the first request that found each version."""
    sizes: Floats


@dataclass(frozen=True)
class _Epochs:
    """Epochs in order of content and then of time. An epoch's size is its longest response."""

    contents: Numbers
    firsts: Numbers
    sizes: Floats
    is_stated: Booleans
    responses: Numbers
    whole: Numbers
    """How many of the responses have the epoch's size."""
    nearly_whole: Numbers
    """How many of them are shorter by at most the length of a header."""
    jitter: Floats
    """By how much the shortest of those is shorter."""

    @property
    def magnitudes(self) -> Numbers:
        return _magnitudes(self.sizes)


def find_versions(trace: Trace) -> Versions:
    """Return the versions of every content that has more than one."""
    batches = 1 + trace.requests // _BATCH_REQUESTS
    shows_size = ~trace.flagged(NOT_WHOLE | UNCACHEABLE)
    has_stated = np.zeros(len(trace.sizes), bool)
    if trace.stated_sizes is not None:
        has_stated[trace.contents[trace.stated_sizes > 0]] = True
        shows_size = np.where(has_stated[trace.contents], trace.stated_sizes > 0, shows_size)
    batch_of = (np.arange(len(trace.sizes)) % batches).astype(np.uint16)[trace.contents]

    def epochs_in(batch: int, noise: Floats) -> _Epochs:
        return _epochs(trace, np.flatnonzero(shows_size & (batch_of == batch)), has_stated, noise)

    if not _any_size_varies(trace, shows_size):
        return Versions(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
    # The last batch has fewest of the most popular contents, so it is the most typical.
    exact = epochs_in(batches - 1, np.zeros(_MAGNITUDES))
    counts_headers = _share_within(exact, exact.nearly_whole - exact.whole) > _RARELY
    noise = np.zeros(_MAGNITUDES)
    for magnitude in np.flatnonzero(counts_headers):
        jitters = exact.jitter[(exact.magnitudes == magnitude) & (exact.jitter > 0)]
        noise[magnitude] = min(2 * np.quantile(jitters, 0.9), HEADER_BYTES)
    typical = epochs_in(batches - 1, noise)
    is_steady = _share_within(typical, typical.responses - typical.whole) <= _RARELY
    some_change = bool(_replacements(typical, is_steady, False).any())
    found = [
        _versions(epochs := epochs_in(batch, noise), _replacements(epochs, is_steady, some_change))
        for batch in range(batches)
    ]
    contents, firsts, sizes = map(np.concatenate, zip(*found, strict=True))
    order = contents.argsort(kind="stable")
    return Versions(contents[order], firsts[order], sizes[order])


def first_revalidations(times: list[float], changes: list[float], max_age: float) -> list[int]:
    """Return the request at which a cache notices each change, or `len(times)` if it never does.

    `times` are those of the requests for one content, and `changes` those of its replacements. The
    cache asks the origin at the first request, and then whenever its copy is older than `max_age`.
    """
    noticed, asking = [], 0
    for change in changes:
        while asking < len(times) and times[asking] < change:
            asking = bisect.bisect_left(times, times[asking] + max_age, asking + 1)
        noticed.append(asking)
    return noticed


def _shown_sizes(trace: Trace, rows: Numbers) -> Floats:
    """Return the size that each of these requests states for its content, or else its bytes."""
    sent = np.zeros(len(rows)) if trace.sent is None else trace.sent[rows].astype(np.float64)
    if trace.stated_sizes is None:
        return sent
    return np.where(trace.stated_sizes[rows] > 0, trace.stated_sizes[rows], sent)


def _any_size_varies(trace: Trace, shows_size: Booleans) -> bool:
    for start in range(0, trace.requests, _BATCH_REQUESTS):
        rows = start + np.flatnonzero(shows_size[start : start + _BATCH_REQUESTS])
        sizes = _shown_sizes(trace, rows)
        if ((sizes > 0) & (sizes != trace.sizes[trace.contents[rows]])).any():
            return True
    return False


def _epochs(trace: Trace, rows: Numbers, has_stated: Booleans, noise: Floats) -> _Epochs:
    """Cut these requests into epochs. `noise` is the difference to ignore at each magnitude."""
    sizes = _shown_sizes(trace, rows)
    order = np.lexsort((sizes, trace.contents[rows]))
    order = order[sizes[order] > 0]
    rows, sizes, contents = rows[order], sizes[order], trace.contents[rows[order]].astype(np.int64)
    ignored = noise[_magnitudes(trace.sizes[contents])] * ~has_stated[contents]
    is_new = (np.diff(contents, prepend=-1) != 0) | (np.diff(sizes, prepend=0) > ignored)

    # A run is the responses of one size. Its content's number keeps it apart from other contents'.
    places = contents * trace.requests + rows
    is_short = sizes < (1 - _NEAR) * trace.sizes[contents]
    is_new |= is_short & _repeats_by_chance(places, sizes, is_new)
    starts = np.flatnonzero(is_new)
    begins, ends = (each.reduceat(places, starts) for each in (np.minimum, np.maximum))
    by_time = begins.argsort()
    opens = begins[by_time] > np.append(-1, np.maximum.accumulate(ends[by_time]))[:-1]
    epoch_of_run = np.empty(len(starts), np.int64)
    epoch_of_run[by_time] = opens.cumsum() - 1
    epoch, (owners, firsts) = (
        epoch_of_run[is_new.cumsum() - 1],
        np.divmod(begins[by_time][opens], trace.requests),
    )
    longest = np.zeros(len(owners))
    np.maximum.at(longest, epoch, sizes)
    lack = longest[epoch] - sizes
    counts = (
        np.bincount(epoch[lack <= most], minlength=len(owners))
        for most in (np.inf, ignored, HEADER_BYTES)
    )
    jitter = np.zeros(len(owners))
    np.maximum.at(jitter, epoch, lack * (lack <= HEADER_BYTES))
    responses, whole, nearly_whole = counts
    return _Epochs(
        owners, firsts, longest, has_stated[owners], responses, whole, nearly_whole, jitter
    )


def _repeats_by_chance(places: Numbers, sizes: Floats, is_new: Booleans) -> Booleans:
    """Tell for each response whether its run is scattered, or has a size of other contents too."""
    ranks, starts = places.argsort().argsort(), np.flatnonzero(is_new)
    between = np.maximum.reduceat(ranks, starts) - np.minimum.reduceat(ranks, starts) + 1
    counts = np.diff(starts, append=len(places))
    _, which, sharing = np.unique(sizes[starts], return_inverse=True, return_counts=True)
    return np.repeat((counts <= _SCATTERED * between) | (sharing[which] > _FEW_CONTENTS), counts)


def _magnitudes(sizes: Floats) -> Numbers:
    return np.log10(np.maximum(sizes, 1)).astype(np.int64).clip(max=_MAGNITUDES - 1)


def _share_within(epochs: _Epochs, counts: Numbers) -> Floats:
    """Return, for each magnitude, the share of the responses inside epochs that `counts` counts.

    An epoch's first and last responses are not inside it. The share is NaN if few responses are.
    """
    inside = np.maximum(epochs.responses - 2, 0) * ~epochs.is_stated
    total, part = (
        np.bincount(epochs.magnitudes, each, _MAGNITUDES)
        for each in (inside, np.minimum(counts, inside))
    )
    return np.where(total >= _ENOUGH_RESPONSES, part / np.maximum(total, 1), np.nan)


def _replacements(epochs: _Epochs, is_steady: Booleans, some_change: bool) -> Booleans:
    """Tell which epochs begin a version that replaces another."""
    sizes, contents = epochs.sizes, epochs.contents
    largest = np.zeros(contents.max(initial=0) + 1)
    np.maximum.at(largest, contents, sizes)
    is_whole = epochs.is_stated | (epochs.whole > 1) | is_steady[_magnitudes(largest[contents])]
    if some_change:
        is_near_earlier = _are_near(sizes, earlier := np.roll(sizes, 1)) & (sizes != earlier)
        is_near_earlier &= np.roll(contents, 1) == contents
        is_whole |= is_near_earlier | np.roll(is_near_earlier, -1)
        is_whole |= _are_near(sizes, largest[contents])
    if len(sizes):
        # Ranks rise with the content and then the size, so each content has its own maxima.
        ranks = contents * len(sizes) + np.unique(sizes, return_inverse=True)[1]
        known = np.maximum.accumulate(np.where(is_whole, ranks, -1))
        is_whole |= (ranks == np.maximum.accumulate(ranks)) & (known // len(sizes) == contents)
    # The other epochs are taken to be viewers who left.
    whole, replaces = np.flatnonzero(is_whole), np.zeros(len(sizes), bool)
    replaces[whole] = np.diff(contents[whole], prepend=-1) == 0
    return replaces


def _are_near(some: Floats, others: Floats) -> Booleans:
    return np.asarray(np.abs(some - others) <= _NEAR * np.maximum(some, others))


def _versions(epochs: _Epochs, replaces: Booleans) -> tuple[Numbers, Numbers, Floats]:
    starts = np.flatnonzero(replaces | (np.diff(epochs.contents, prepend=-1) != 0))
    contents, sizes = epochs.contents[starts], np.maximum.reduceat(epochs.sizes, starts)
    changed = np.isin(contents, epochs.contents[replaces])
    return contents[changed], epochs.firsts[starts][changed], sizes[changed]
