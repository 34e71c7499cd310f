"""Warns when a trace looks more like the result of a wrong column than like real traffic."""

from collections.abc import Iterator

import numpy as np

from cdn_core.traces.durations import LARGE_BYTES
from cdn_core.traces.trace import UNLOCATED, Trace

_ENOUGH_REQUESTS = 1000
"""A shorter log can look odd by chance, so only its times are checked."""
_FEW_CONTENTS = 5
"""With no more contents than this, the id is probably a column like the method or the host."""
_LONG_GAP = 30 * 86_400
"""Stray times are reported only if they stretch the log beyond this many seconds."""
_STRAY_SHARE = 0.01
"""The share of the requests at each end of the log that may be strays."""
_SMALL_BYTES = 600
"""If all sizes are below this, they are probably statuses or durations."""
_PLAUSIBLE_RATES = (1e5, 1e11)
"""A median rate outside these bits a second comes from a wrong unit, or from another timer."""
_SAMPLE_REQUESTS = 100_000


def doubts(trace: Trace) -> Iterator[str]:
    requests, contents = trace.requests, len(trace.ids)
    yield from _doubts_of_durations(trace)
    strays = int(_STRAY_SHARE * requests) + 1
    if requests >= 10:
        bulk = trace.times[-strays - 1] - trace.times[strays]
        if trace.seconds > max(_LONG_GAP, 100 * bulk):
            yield (
                f"A few times stretch the log to {trace.seconds / 86_400:,.0f} days, far from the"
                " rest. Check them, and time_unit."
            )
    if requests < _ENOUGH_REQUESTS:
        return
    if contents <= _FEW_CONTENTS:
        yield (
            f"Only {contents} content{'s' * (contents > 1)} in {requests:,} requests, like"
            f" {trace.ids[0]!r:.60}, is implausible. Check id_column and keep_query."
        )
    if contents == requests:
        yield (
            f"No content is asked for twice in {requests:,} requests, which is implausible."
            " Check id_column and keep_query."
        )
    if trace.seconds < 1e-4 * requests and trace.seconds <= 1:
        yield f"{requests:,} requests within a second is implausible. Check time_column."
    if trace.sent is not None and np.max(trace.sizes) < _SMALL_BYTES:
        yield f"No content has {_SMALL_BYTES} bytes, which is implausible. Check size_column."


def _doubts_of_durations(trace: Trace) -> Iterator[str]:
    if trace.durations is None or trace.sent is None:
        return
    step = trace.requests // _SAMPLE_REQUESTS + 1
    sent, seconds = trace.sent[::step], trace.durations[::step]
    if (is_large := (sent >= LARGE_BYTES) & (seconds > 0)).any():
        rate = 8 * float(np.median(sent[is_large] / seconds[is_large]))
        if not _PLAUSIBLE_RATES[0] <= rate <= _PLAUSIBLE_RATES[1]:
            yield (
                f"The durations give the median viewer {rate / 1e6:,.3g} Mbit/s, which is"
                " implausible. Check duration_column and duration_unit."
            )


def unlocated_notes(trace: Trace) -> Iterator[str]:
    if count := int(trace.flagged(UNLOCATED).sum()):
        yield (
            f"{count:,} of {trace.requests:,} requests got a part of a content (status 206), and"
            " the log does not say which part. They are replayed from the content's first byte, so"
            " contents may seem smaller and easier to cache than they are. Log the Range header, or"
            " name its column with range_column."
        )
