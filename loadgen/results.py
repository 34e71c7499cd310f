"""Counts what happened to the requests of one run, and sums it up."""

import math
from collections import Counter
from dataclasses import asdict, dataclass, field
from typing import Any

from loadgen.cluster_counts import ZoneFigures

LATE_SECONDS = 0.1
LATE_SHARE = 0.01
"""The rate was not held if more than this share of the requests left `LATE_SECONDS` late."""

_WITHOUT_ZONES: dict[str, Any] = {
    **dict.fromkeys(("cross_zone_bytes", "local_share", "cost")),
    "zones": [],
    "zone_flows": [],
}


class Latencies:
    """A histogram that gives quantiles to within 1%, and does not grow with the run."""

    _STEP = math.log(1.01)

    def __init__(self) -> None:
        self._counts: Counter[int] = Counter()

    def add(self, seconds: float) -> None:
        self._counts[round(math.log(max(seconds * 1000, 1e-3)) / self._STEP)] += 1

    def milliseconds(self, quantile: float) -> float | None:
        left = quantile * self._counts.total()
        for step, count in sorted(self._counts.items()):
            left -= count
            if left <= 0:
                return round(math.exp(step * self._STEP), 2)
        return None


@dataclass
class Results:
    offered_rate: float
    relayed: bool
    seconds: float = 0.0
    sent: int = 0
    edge: int = 0
    data_center: int = 0
    bytes: int = 0
    origin_bytes: int = 0
    """The bytes of the losses. A client cannot see the copies that the data center sends."""
    is_origin_from_stats: bool = False
    """Whether `origin_bytes` is instead what the cluster's own count grew by during the run."""
    zones: ZoneFigures | None = None
    zone_problem: str = ""
    """Why the zones' figures are missing, or are not those of the zones that were played."""
    bytes_by_zone: Counter[int] = field(default_factory=Counter)
    verified_bytes: int = 0
    """The bytes that have matched the digest of their content or of their slice."""
    corrupt: int = 0
    retries: int = 0
    moved_ranges: int = 0
    """Logged ranges that began past the end of the origin's file, and were moved to its end."""
    late: int = 0
    """Requests that left more than `LATE_SECONDS` after they were due."""
    unsent: int = 0
    """Requests that never left, because too many were open or the run was too far behind."""
    interrupted: bool = False
    errors: Counter[str] = field(default_factory=Counter)
    latencies: Latencies = field(default_factory=Latencies)

    @property
    def inefficiency(self) -> float:
        return self.data_center / max(self.edge + self.data_center, 1)

    @property
    def byte_offload(self) -> float:
        return 1 - self.origin_bytes / self.bytes if self.bytes else 0.0

    def warnings(self) -> list[str]:
        """Describe the failed requests, the corrupt bodies, and a rate that was not held."""
        found = [f"{count} requests failed: {why}" for why, count in self.errors.most_common(5)]
        if self.corrupt:
            found.append(f"{self.corrupt} bodies did not match the catalog's digest or each other")
        if self.zone_problem:
            found.append(self.zone_problem)
        if self.unsent:
            found.append(f"could not hold the rate: {self.unsent} requests were never sent")
        if self.late > LATE_SHARE * self.sent:
            found.append(
                f"could not hold the rate: {self.late} of {self.sent} requests left over"
                f" {LATE_SECONDS * 1000:.0f} ms late"
            )
        return found

    def summary(self) -> dict[str, Any]:
        errors = self.errors.total()
        return {
            "format": 1,
            "sent": self.sent,
            "edge": self.edge,
            "data_center": self.data_center,
            "errors": errors,
            "corrupt": self.corrupt,
            "unfinished": self.sent - self.edge - self.data_center - errors - self.corrupt,
            "retries": self.retries,
            "moved_ranges": self.moved_ranges,
            "late": self.late,
            "unsent": self.unsent,
            "inefficiency": self.inefficiency,
            "bytes": self.bytes,
            "origin_bytes": self.origin_bytes,
            "origin_bytes_from": "stats" if self.is_origin_from_stats else "responses",
            "verified_bytes": self.verified_bytes,
            "byte_offload": self.byte_offload,
            **(asdict(self.zones) if self.zones else _WITHOUT_ZONES),
            "seconds": self.seconds,
            "offered_rate": self.offered_rate,
            "achieved_rate": self.sent / self.seconds if self.seconds else 0.0,
            "latency_ms": {f"p{p}": self.latencies.milliseconds(p / 100) for p in (50, 90, 99)},
            "relayed": self.relayed,
            "interrupted": self.interrupted,
            "warnings": self.warnings(),
        }
