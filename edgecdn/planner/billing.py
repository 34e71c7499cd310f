"""Measures the origin's traffic as a provider bills it: by volume, by its 95th percentile and by
its requests.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from cdn_core.errors import InputError
from cdn_core.traces.trace import Trace
from cdn_core.workload.demand import Floats
from edgecdn.planner.tariff import Usage
from edgecdn.simulator.origin_meter import Intervals

DAY = 86_400
MONTH = 30 * DAY
INTERVAL = 300
"""The seconds over which carriers average the traffic before they take its percentile."""
_MOST_DAYS = 1000
"""A longer log is refused. Its times are probably misread, and it would have too many intervals."""
_LONGEST_MARGIN = 1 / 20
"""The intervals reach before the first timestamp, and after the last request, by at most this share
of the log's time. More would add quiet intervals, which a real month does not have.
"""


class Series(NamedTuple):
    """The origin's bytes and requests in each interval."""

    bytes: Floats
    requests: Floats


class Period(NamedTuple):
    """Some successive intervals, and the time from which their bytes are scaled to a month."""

    start: int
    stop: int
    seconds: float

    def of(self, values: Floats) -> Floats:
        return values[self.start : self.stop]


def percentile_95(samples: Floats) -> float:
    """Drop the highest twentieth of the samples, rounded down, and return the highest one left."""
    return float(np.sort(samples)[-1 - len(samples) // 20])


@dataclass(frozen=True)
class BillingIntervals:
    """The five-minute intervals of the clock, from a log's first request until its responses end.

    A log under five minutes is a single, shorter interval.
    """

    start: float
    """When the first interval begins, on the log's clock."""
    grid: Intervals
    seconds: float
    """The time that the log covers."""
    growth: float
    opening: float = 0.0
    """The seconds from the start of the first interval to the log's first timestamp."""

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
            return cls(trace.start, Intervals(0.0, seconds, 1), seconds, growth)
        margin, end = _LONGEST_MARGIN * seconds, max(trace.times[-1], trace.head_start)
        if trace.durations is not None:
            latest = max(end + margin, trace.head_start + seconds)
            end = min((trace.times + trace.durations).max(), latest)
        skipped = max(trace.head_start - margin, 0)
        into = (trace.start + skipped) % INTERVAL - skipped
        grid = Intervals(into, INTERVAL, 1 + math.floor((into + end) / INTERVAL))
        return cls(trace.start - into, grid, seconds, growth, into + trace.head_start)

    @property
    def whole(self) -> Period:
        return Period(0, self.grid.number, self.seconds)

    @property
    def halves(self) -> tuple[Period, Period]:
        _, width, number = self.grid
        middle = min(round((self.opening + self.seconds / 2) / width), number)
        earlier = max(middle * width - self.opening, 0)
        return Period(0, middle, earlier), Period(middle, number, self.seconds - earlier)

    def twice(self) -> Self:
        """Return the intervals for a log that is played a second time when these end."""
        return replace(self, grid=self.grid._replace(number=2 * self.grid.number))

    def rates(self, amounts: Floats) -> Floats:
        """Convert the bytes of intervals to bits a second, including the planned growth."""
        return amounts * (8 * (1 + self.growth) / self.grid.width)

    def to_a_month(self, period: Period) -> float:
        """Return the factor that turns a period's total into a month's."""
        return (1 + self.growth) * MONTH / period.seconds

    def usage(self, series: Series, period: Period) -> Usage:
        sent, requests = (float(period.of(each).sum()) * self.to_a_month(period) for each in series)
        return Usage(sent, percentile_95(self.rates(period.of(series.bytes))), requests)
