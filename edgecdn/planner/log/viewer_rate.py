"""Finds the rate at which a log's viewers download, from the bytes and durations of responses."""

import numpy as np

from cdn_core.traces.trace import Trace

_LARGE_BYTES, _LONG_SECONDS = 10**6, 1.0
"""A response shows its viewer's rate only if it is this large or this long. Any other ends as soon
as it is in the socket's buffer.
"""
_ENOUGH_OF_THE_BYTES = 0.25
"""The log shows a rate only if such responses carry this share of its bytes."""
_SLOWEST = 8000
"""Responses of fewer bytes a second wait for the server, as long polls do, and not for a link."""
_MOST_REQUESTS = 1_000_000
"""A longer log is thinned to about this many requests, which saves time and memory."""


def logged_rate(trace: Trace) -> int | None:
    """Return the bytes a second at which the median byte was sent, or None if that is not known.

    The rate in bits has three significant digits, so that a scenario can spell it exactly.
    """
    if trace.sent is None or trace.durations is None:
        return None
    step = 1 + trace.requests // _MOST_REQUESTS
    sent, seconds = trace.sent[::step].astype(np.float64), trace.durations[::step]
    shows = (seconds > 0) & ((sent >= _LARGE_BYTES) | (seconds >= _LONG_SECONDS))
    if sent[shows].sum() <= _ENOUGH_OF_THE_BYTES * sent.sum():
        return None
    rates = sent[shows] / seconds[shows]
    median = np.quantile(rates, 0.5, weights=sent[shows], method="inverted_cdf")
    return int(float(f"{8 * median:.3g}") // 8) if median >= _SLOWEST else None
