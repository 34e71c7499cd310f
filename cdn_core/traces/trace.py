"""The `Trace` class, which holds an access log once it has been read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

NOT_WHOLE, UNLOCATED, UNCACHEABLE = 1, 2, 4
"""The bits of `Trace.flags`. They mark a response that was not meant to be the whole content, such
as a range or a 304, a range whose place the log does not give, and a response that the log's own
cache would not store.
"""
_OF_EACH_REQUEST = (
    *("times", "contents", "sent", "offsets"),
    *("durations", "stated_sizes", "flags", "zones"),
)


@dataclass(frozen=True)
class Trace:
    """A log's requests in order of time. The contents are numbered by popularity, from 0."""

    times: NDArray[np.float64]
    """The seconds since the first request. Requests that shared a timestamp are spread over its
    step.
    """
    contents: NDArray[np.uint32]
    """The number of the content that each request asks for."""
    ids: NDArray[Any]
    """Each content's name in the log."""
    sizes: NDArray[np.float64]
    """Each content's whole size, as far as the log shows it, or 0 if that is unknown."""
    seconds: float
    """The time from the first timestamp to the last, as they were logged."""
    resolution: float
    """The step of the timestamps if requests were spread over it, and otherwise 0."""
    format: str
    skipped: Mapping[str, int] = field(default_factory=dict)
    """The number of records that were left out, by reason."""
    other_lines: int = 0
    """The number of blank lines, comments and headings."""
    columns: Mapping[str, str] = field(default_factory=dict)
    """The column that was read for each role, such as time, id and size."""
    notes: Sequence[str] = ()
    sent: NDArray[np.unsignedinteger[Any]] | None = None
    """The bytes that each request sent, if the log has sizes. They are 32 bits wide if they all
    fit.
    """
    start: float = 0.0
    """The time on the log's clock at which `times` is 0. It is Unix time if the log has dates."""
    offsets: NDArray[np.unsignedinteger[Any]] | None = None
    """The offset in its content of each request's first byte, or None if all begin at 0. They are
    32 bits wide if they all fit. An offset plus `sent` may exceed the content's size, because some
    servers count their headers as sent.
    """
    durations: NDArray[np.float32] | None = None
    """The seconds that each response took, if the log has them. They are 0 where it does not."""
    stated_sizes: NDArray[np.unsignedinteger[Any]] | None = None
    """The whole size that each response stated for its content, or 0. It is None if none did."""
    flags: NDArray[np.uint8] | None = None
    """What else the log says of each response, or None if it says nothing of any."""
    first_timestamp: float = 0.0
    """The earliest time that was logged, on the same clock as `start`."""
    zones: NDArray[np.uint16] | None = None
    """The number of each viewer's zone. It is None without zones, or if the log has no addresses.
    The addresses themselves are not kept.
    """

    @property
    def head_start(self) -> float:
        """The seconds before the first timestamp at which the first request began.

        If timestamps mark the ends of responses, the log has only the few longest from that time.
        """
        return max(self.first_timestamp - self.start, 0.0)

    @property
    def requests(self) -> int:
        return len(self.times)

    @property
    def rate(self) -> float:
        """The mean number of requests a second, which a long `head_start` does not lower."""
        span = float(self.times[-1])
        if self.head_start:
            span = min(span, self.seconds + self.resolution or span)
        return self.requests / (span or 1.0)

    @property
    def layout(self) -> str:
        """A description of the format and of the columns that were read."""
        columns = ", ".join(f"{role} = {name}" for role, name in self.columns.items())
        return f"{self.format} ({columns})" if columns else self.format

    def counts(self, share: float = 1.0) -> NDArray[np.int64]:
        """Count each content's requests in the first `share` of the log."""
        counts = np.zeros(len(self.ids), np.int64)
        # `bincount` would first copy all the requests into a wider type.
        np.add.at(counts, self.contents[: self.boundary(share)], 1)
        return counts

    def flagged(self, flag: int) -> NDArray[np.bool_]:
        """Tell which requests have any of the bits in `flag`."""
        return np.zeros(self.requests, bool) if self.flags is None else self.flags & flag > 0

    def selected(self, which: slice | NDArray[Any]) -> Self:
        """Return the trace with only these requests. Their times and contents are unchanged."""
        columns = {name: getattr(self, name) for name in _OF_EACH_REQUEST}
        return replace(self, **{k: v[which] for k, v in columns.items() if v is not None})

    def remarks(self) -> list[str]:
        """Return the notes for any result that rests on this log: how it was read and what was
        skipped.
        """
        remarks = [f"The log was read as {self.layout}."] if self.columns else []
        remarks += self.notes
        if reasons := ", ".join(f"{count:,} {reason}" for reason, count in self.skipped.items()):
            remarks.append(f"The log has {self.requests:,} requests. Lines skipped: {reasons}.")
        return remarks

    def boundary(self, share: float) -> int:
        """Return the number of requests in the first `share` of the log, which is at least 1."""
        return max(round(share * self.requests), 1)
