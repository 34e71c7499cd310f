"""Whether this edge is in its region's routing, and if not, why."""

from typing import NamedTuple

JOINED, NOT_JOINED, CAPPED = "joined", "not joined", "capped"
"""The others are those of a `Dismissal`."""


class Standing(NamedTuple):
    name: str
    why: str = ""
    until: float | None = None
    """By the wall clock: when it may change without anybody's help."""
