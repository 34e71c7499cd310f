"""Choosing which bytes to probe, so that probes stay a small share of an edge's traffic."""

import random

from coordinator.catalog.catalog import Entry
from coordinator.invited.probe import Probe

SHARE = 0.02
"""Probes may cost this share. Half is saved for long probes, which read to the end like viewers."""
LEAST_BYTES = 1024
"""A probe may take this many bytes even when the budget is used up."""
FIRST_LONG_BYTES, FIRST_SHORT_BYTES = 4 * 2**20, 2**20
LONGEST_BYTES = 64 * 2**20

_SAMPLE_BYTES = 128 * 1024
_IN_FLIGHT_BYTES = 4 * 2**20
"""What an edge may have handed to its network by the time that it sees a probe hang up."""

chance = random.SystemRandom()
"""The system's generator is used, so that an edge cannot predict the next probe."""


class ProbeBudget:
    """The budget grows with the tickets that an edge is given, and not with what it reports."""

    def __init__(self) -> None:
        self.probes = self.spent = 0
        self._long, self._short = float(FIRST_LONG_BYTES), float(FIRST_SHORT_BYTES)

    def earn(self, asked: int) -> None:
        self._long = min(self._long + asked * SHARE / 2, LONGEST_BYTES)
        self._short = min(self._short + asked * SHARE / 2, FIRST_SHORT_BYTES)

    def choose(self, entry: Entry, service_ms: float, longest: float) -> Probe:
        """Choose a probe that the budget can pay for. `longest` also limits a long probe."""
        size, long = entry.size, min(self._long, longest)
        if size <= long and chance.random() < 2 / 3:
            return Probe(entry, 0, size, chance.choice([None, "bytes=0-"]), size, service_ms)
        # Most savings are kept for checking a whole content, unless it is too large for that.
        if long >= _IN_FLIGHT_BYTES < size and chance.random() < (
            0.5 if size > LONGEST_BYTES else _IN_FLIGHT_BYTES / size
        ):
            start, stop = chance.choice([(0, _SAMPLE_BYTES), _span(size, _SAMPLE_BYTES)])
            wanted = f"bytes={start}-" if start else None
            return Probe(
                entry, start, stop, wanted, min(size - start, _IN_FLIGHT_BYTES), service_ms
            )
        start, stop = _span(size, int(min(max(self._short / 2, LEAST_BYTES), _SAMPLE_BYTES)))
        return Probe(entry, start, stop, f"bytes={start}-{stop - 1}", stop - start, service_ms)

    def pay(self, probe: Probe) -> None:
        """A failed probe is repeated even if that exceeds the budget. Later probes repay it."""
        self.probes += 1
        self.spent += probe.cost
        if not probe.range or probe.range.endswith("-"):
            self._long -= probe.cost
        elif probe.cost > LEAST_BYTES:
            self._short -= probe.cost


def _span(size: int, length: int) -> tuple[int, int]:
    """Pick a range of at most `length` bytes, which covers every byte with equal probability."""
    length = chance.randint(length // 2, length)
    if length >= size:
        return 0, size
    start = chance.randrange(1 - length, size)
    return max(start, 0), min(start + length, size)
