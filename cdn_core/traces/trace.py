"""A log once it is read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Trace:
    """Requests in order of time. Contents are numbered by popularity."""

    times: NDArray[np.float64]
    """Seconds since the first request, with those that shared a coarse timestamp spread over it."""
    contents: NDArray[np.uint32]
    ids: NDArray[Any]
    sizes: NDArray[np.float64]
    """Each content's whole size: the most bytes logged for it, or 0."""
    seconds: float
    """From the first timestamp to the last, as logged."""
    resolution: float
    """The step of the timestamps if requests were spread over it, and otherwise 0."""
    format: str
    skipped: Mapping[str, int] = field(default_factory=dict)
    """Records left out, by reason."""
    other_lines: int = 0
    """Blank lines, comments and headings."""
    columns: Mapping[str, str] = field(default_factory=dict)
    """The column that was read for each role, like time, id and size."""
    notes: Sequence[str] = ()
    sent: NDArray[np.unsignedinteger[Any]] | None = None
    """The bytes that each request sent, if the log has sizes. 32 bits wide where they all fit."""
    start: float = 0.0
    """When `times` is 0, in seconds of the log's clock: Unix time if it has dates."""

    @property
    def requests(self) -> int:
        return len(self.times)

    @property
    def rate(self) -> float:
        """Requests a second."""
        return self.requests / (float(self.times[-1]) or 1.0)

    @property
    def layout(self) -> str:
        """The format, and the columns that were taken."""
        columns = ", ".join(f"{role} = {name}" for role, name in self.columns.items())
        return f"{self.format} ({columns})" if columns else self.format

    def counts(self, share: float = 1.0) -> NDArray[np.int64]:
        """Each content's requests in the first `share` of the log."""
        counts = np.zeros(len(self.ids), np.int64)
        np.add.at(counts, self.contents[: self.boundary(share)], 1)  # bincount would copy them.
        return counts

    def remarks(self) -> list[str]:
        """What whoever relies on this log should be told."""
        remarks = [f"The log was read as {self.layout}."] if self.columns else []
        remarks += self.notes
        if reasons := ", ".join(f"{count:,} {reason}" for reason, count in self.skipped.items()):
            remarks.append(f"The log has {self.requests:,} requests. Lines skipped: {reasons}.")
        return remarks

    def boundary(self, share: float) -> int:
        return max(round(share * self.requests), 1)
