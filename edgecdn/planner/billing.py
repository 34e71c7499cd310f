"""Measures the origin's traffic as a provider bills it: by volume, and by its 95th percentile."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from cdn_core.errors import InputError
from cdn_core.traces.trace import Trace
from cdn_core.workload.demand import Demand, Floats

DAY = 86_400
MONTH = 30 * DAY
INTERVAL = 300
"""The seconds over which carriers average the traffic before they take its percentile."""
_MOST_DAYS = 1000
"""A longer log is refused. Its times are probably misread, and it would have too many intervals."""


class Usage(NamedTuple):
    """The two measures of the origin's traffic that can be billed."""

    monthly_bytes: float
    p95: float
    """The 95th percentile of the rate, in bits a second."""


class Tariff(NamedTuple):
    """The origin's prices: for 10⁹ bytes, and for a month of 10⁶ bit/s at the 95th percentile."""

    per_gb: float
    per_mbit: float

    def bill(self, usage: Usage) -> float:
        return self.per_gb * usage.monthly_bytes / 1e9 + self.per_mbit * usage.p95 / 1e6


def percentile_95(samples: Floats) -> float:
    """Drop the highest twentieth of the samples, rounded down, and return the highest one left."""
    return float(np.sort(samples)[-1 - len(samples) // 20])


@dataclass(frozen=True)
class BillingIntervals:
    """The five-minute intervals of the clock, from a log's first request to its last.

    A *series* is an array with the bytes of each interval. A response counts in the interval in
    which it was asked for.
    """

    start: float
    """When the first interval begins, on the log's clock."""
    marks: Floats
    """When each later interval begins, on the scale of the trace's `times`."""
    width: float
    """The seconds in one interval. A log under five minutes is a single, shorter interval."""
    seconds: float
    """The time that the log covers, from which its bytes are scaled to a month."""
    growth: float

    @classmethod
    def of(cls, trace: Trace, growth: float) -> Self:
        # A timestamp that names only a minute or a day covers all of that minute or day.
        seconds = trace.seconds + (trace.resolution if trace.resolution > 1 else 0)
        if not seconds:
            raise InputError(
                "all of the log's requests have the same time, so it does not tell how much"
                " traffic a month has; check time_column (--time-column)"
            )
        if seconds > _MOST_DAYS * DAY:
            raise InputError(
                f"the log spans {seconds / DAY:,.0f} days, and a plan takes at most"
                f" {_MOST_DAYS:,}; check its first and last times, and time_unit (--time-unit)"
            )
        if seconds < INTERVAL:
            return cls(trace.start, np.zeros(0), seconds, seconds, growth)
        into = trace.start % INTERVAL
        count = math.floor((into + trace.times[-1]) / INTERVAL)
        marks = INTERVAL * np.arange(1.0, count + 1) - into
        return cls(trace.start - into, marks, INTERVAL, seconds, growth)

    def series(self, demand: Demand) -> Floats:
        """Return the bytes that viewers ask for in each interval."""
        assert demand.trace is not None
        indices = self.marks.searchsorted(demand.trace.times, "right")
        return np.asarray(np.bincount(indices, demand.logged_bytes(), len(self.marks) + 1), float)

    def rates(self, series: Floats) -> Floats:
        """Convert a series to bits a second, including the planned growth."""
        return series * (8 * (1 + self.growth) / self.width)

    def usage(self, series: Floats) -> Usage:
        monthly = float(series.sum()) * (1 + self.growth) * MONTH / self.seconds
        return Usage(monthly, percentile_95(self.rates(series)))
