"""How the origin's traffic is measured and billed, with edges and without."""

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
_MOST_DAYS = 1000


class Usage(NamedTuple):
    monthly_bytes: float
    p95: float
    """In bits a second."""


class Tariff(NamedTuple):
    per_gb: float
    per_mbit: float

    def bill(self, usage: Usage) -> float:
        return self.per_gb * usage.monthly_bytes / 1e9 + self.per_mbit * usage.p95 / 1e6


def percentile_95(samples: Floats) -> float:
    """As carriers take it: drop the highest twentieth, rounded down, and bill the next."""
    return float(np.sort(samples)[-1 - len(samples) // 20])


@dataclass(frozen=True)
class BillingIntervals:
    """The five-minute intervals of the clock, from a log's first request to its last.

    A *series* has the bytes of each. A response counts in the interval in which it was asked for.
    """

    start: float
    """Of the first interval, on the log's clock."""
    marks: Floats
    """Where each of the others begins, in the log's `times`."""
    width: float
    seconds: float
    """The time that the log stands for."""
    growth: float

    @classmethod
    def of(cls, trace: Trace, growth: float) -> Self:
        # Stamps that name only a minute or a day stand for all of it.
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
        """Of what viewers ask for."""
        assert demand.trace is not None
        indices = self.marks.searchsorted(demand.trace.times, "right")
        return np.asarray(np.bincount(indices, demand.logged_bytes(), len(self.marks) + 1), float)

    def rates(self, series: Floats) -> Floats:
        """In bits a second, once the traffic has grown."""
        return series * (8 * (1 + self.growth) / self.width)

    def usage(self, series: Floats) -> Usage:
        monthly = float(series.sum()) * (1 + self.growth) * MONTH / self.seconds
        return Usage(monthly, percentile_95(self.rates(series)))
