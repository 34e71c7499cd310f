"""Places the ranges whose length a log gives, but not their offset.

`start` leaves them all at byte 0, which makes them overlap as much as they can. `apart` gives each
range slices of its own, as many as it can touch. `sequential` lies between the two. It takes
requests for one content that follow each other closely as one viewer's, who reads on from byte 0.
The content is as long as its longest such reading.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdn_core.traces.plausibility import unlocated_notes
from cdn_core.traces.trace import NOT_WHOLE, UNLOCATED, Trace

_LONGEST_PAUSE = 300
"""A request that comes more seconds after the last for its content begins another reading."""
_PAUSE_OF_LOG, _PAUSE_IN_GAPS = 1 / 2000, 5
"""In a short log the pause is only this share of its time, or this many of the usual gaps."""
_LONGEST_READING = 0.9
"""No content is taken to be longer than this quantile of all readings, because the readings of a
popular content overlap and look like a single long one.
"""
_WORDS = {"sequential": "if viewers read in order", "apart": "if no two overlapped"}

Floats = NDArray[np.float64]
Numbers = NDArray[np.integer]


def with_ranges_placed(trace: Trace, how: str, slice_size: int) -> Trace:
    """Return the trace with offsets for its unlocated ranges, and with sizes that hold them."""
    rows = np.flatnonzero(trace.flagged(UNLOCATED))
    if how == "start" or trace.sent is None or not len(rows):
        return trace
    rows = rows[trace.contents[rows].argsort(kind="stable")]
    contents, sent = trace.contents[rows], trace.sent[rows].astype(np.float64)
    is_first = np.diff(contents, prepend=-1) != 0
    is_known = _has_known_size(trace)
    if how == "sequential":
        ends = trace.times[rows] + (0 if trace.durations is None else trace.durations[rows])
        gaps = trace.times[rows] - np.roll(ends, 1)
        usual = np.median(gaps[~is_first]) if not is_first.all() else 0.0
        pause = max(_PAUSE_OF_LOG * trace.seconds, _PAUSE_IN_GAPS * usual, trace.resolution)
        is_first |= gaps > min(pause, _LONGEST_PAUSE)
        is_known |= _is_sent_whole(trace, contents, sent)
    firsts, reading = np.flatnonzero(is_first), is_first.cumsum() - 1
    room, lead = sent, np.zeros(len(sent))
    if how == "apart" and slice_size:
        room = (np.ceil(sent / slice_size) + 1) * slice_size
        lead = np.ceil((room - sent) / 2)
    lengths, before = np.add.reduceat(room, firsts), room.cumsum() - room
    if how == "sequential":
        lengths = lengths.clip(max=np.quantile(lengths, _LONGEST_READING, method="lower"))
    sizes = trace.sizes.copy()
    np.maximum.at(sizes, contents[firsts], lengths * ~is_known[contents[firsts]])

    size = np.maximum(sizes[contents], 1)
    placed = np.minimum(
        (before - before[firsts][reading] + lead) % size, np.maximum(size - sent, 0)
    )
    offsets: NDArray[Any] = np.zeros(
        trace.requests, np.uint32 if sizes.max() < 2**32 else np.uint64
    )
    if trace.offsets is not None:
        offsets = offsets + trace.offsets
    offsets[rows] = placed
    outdated = set(unlocated_notes(trace))
    notes = [note for note in trace.notes if note not in outdated]
    notes.append(
        f"{len(rows):,} of {trace.requests:,} requests are ranges whose place the log does not"
        f" give. They are replayed as {_WORDS[how]} (traffic.log.unlocated)."
    )
    return replace(trace, sizes=sizes, offsets=offsets if offsets.any() else None, notes=notes)


def _has_known_size(trace: Trace) -> NDArray[np.bool_]:
    """Tell for each content whether its size was stated, or its longest response was whole."""
    assert trace.sent is not None
    shows_size = ~trace.flagged(NOT_WHOLE) & (trace.sent == trace.sizes[trace.contents])
    if trace.stated_sizes is not None:
        shows_size |= trace.stated_sizes > 0
    return np.bincount(trace.contents[shows_size], minlength=len(trace.sizes)) > 0


def _is_sent_whole(trace: Trace, contents: Numbers, sent: Floats) -> NDArray[np.bool_]:
    """Tell for each content whether its longest range is probably all of it.

    Browsers ask for `bytes=0-`, and get whole contents with status 206. Such a length repeats, but
    unlike a client's chunk size it is not round, and other contents do not share it.
    """
    sizes = trace.sizes
    repeats = np.bincount(contents[sent == sizes[contents]], minlength=len(sizes)) > 1
    _, which, sharing = np.unique(sizes, return_inverse=True, return_counts=True)
    return np.asarray(repeats & (sharing[which] < 3) & (sizes % 1000 > 0) & (sizes % 1024 > 0))
