"""What a download has done so far, for its progress bar and for its result."""

from collections import Counter
from dataclasses import dataclass, field


@dataclass
class Report:
    size: int | None = None
    """The size of the file, if the server states it."""
    have_bytes: int = 0
    """The bytes that are in the partial file."""
    resumed_bytes: int = 0
    """The bytes that were kept from an earlier run."""
    received_bytes: int = 0
    """The body bytes that this run has received, including any that it has thrown away."""
    edge_bytes: Counter[str] = field(default_factory=Counter)
    """The part of `received_bytes` that each edge has sent, by the edge's session."""
    version: str | None = None
    """The cluster's name for the content's version. A plain download has none."""
    slices: int = 0
    unchecked_slices: int = 0
    retries: Counter[str] = field(default_factory=Counter)
    """How often a request was given up, by the reason: `failed`, `slow` or `wrong`."""
    notes: list[str] = field(default_factory=list)

    @property
    def is_checked(self) -> bool:
        return self.version is not None and not self.unchecked_slices
