"""Applies daily cycles, flash crowds, releases and drift to a steady stream of requests.

The load changes by thinning: arrivals are drawn at the peak rate, and each is kept with the chance
that the load at its time gives. Popularity changes by drawing a rank for each request, and looking
up which content has that rank at that time.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from cdn_core.scenario.schema import Scenario
from cdn_core.scenario.zones import USUAL_PEAK_HOUR, traffic_shares
from cdn_core.workload.demand import Floats
from cdn_core.workload.tastes import ZoneNumbers

ContentNumbers = NDArray[np.int64]

_DRIFT_STEPS = 100
"""How often the ranking is updated in one drift time. More steps are smoother, but each sorts the
whole catalog.
"""


def mean_levels(scenario: Scenario, times: Floats, width: float) -> tuple[Floats, Floats]:
    """Return the usual load and the crowds' load, each averaged over `width` around each time.

    Both are relative to the scenario's mean load.
    """
    traffic, usual, crowd = scenario.traffic, np.ones(len(times)), np.zeros(len(times))
    if daily := traffic.daily:
        # The zones' sine waves add up to one, whose amplitude and lag are those of this number.
        wave = traffic_shares(scenario.cluster.zones) @ np.exp(1j * _lags(scenario))
        swing = daily.swing * abs(wave) * np.sinc(width / daily.period)
        usual += swing * np.sin(times * (2 * math.pi / daily.period) - np.angle(wave))
    if flash := traffic.flash:
        edges = np.maximum(np.add.outer([-width / 2, width / 2], times) - flash.every / 2, 0)
        crowds, into = np.divmod(edges, flash.every)
        before, after = crowds * flash.duration + np.minimum(into, flash.duration)
        crowd += flash.extra * (after - before) / width
    return usual, crowd


def _lags(scenario: Scenario) -> Floats:
    """Return the angle by which each zone's daily cycle lags behind the usual one."""
    hours: Floats = np.array(
        [USUAL_PEAK_HOUR, *(zone.peak_hour for zone in scenario.cluster.zones)]
    )
    return (hours - USUAL_PEAK_HOUR) * (2 * math.pi / 24)


class TrafficModulator:
    """Applies a scenario's changes to batches of requests, which must come in order of time.

    The caller draws arrivals at `peak` times the mean rate.
    """

    def __init__(self, scenario: Scenario, contents: int, rng: np.random.Generator) -> None:
        traffic, self._lags = scenario.traffic, _lags(scenario)
        self._traffic, self._contents, self._rng = traffic, contents, rng
        self.peak = 1 + (traffic.daily.swing if traffic.daily else 0)
        self.peak += traffic.flash.extra if traffic.flash else 0
        self._crowd, self._crowd_wants = -1, 0
        self._drift_step = 0
        if traffic.drift:
            self._by_rank = np.arange(contents)
            self._positions = ndtri((self._by_rank + 0.5) / contents)

    def apply(
        self, times: Floats, ranks: ContentNumbers, zones: ZoneNumbers
    ) -> tuple[Floats, ContentNumbers, ZoneNumbers]:
        """Return the times, the contents and the zones of the arrivals that are kept."""
        daily, flash = self._traffic.daily, self._traffic.flash
        angles = times * (2 * math.pi / daily.period) - self._lags[zones] if daily else 0.0
        usual = 1 + daily.swing * np.sin(angles) if daily else 1.0
        draws = self._rng.random(len(times)) * self.peak
        kept = draws < usual
        contents = self.at_rank(times, ranks)
        if flash:
            crowds, into = np.divmod(times - flash.every / 2, flash.every)
            extra = ~kept & (draws < usual + flash.extra) & (into < flash.duration) & (crowds >= 0)
            for crowd in np.unique(crowds[extra]):
                contents[extra & (crowds == crowd)] = self._wanted_by(crowd, times[-1:])
            kept |= extra
        return times[kept], contents[kept], zones[kept]

    def _wanted_by(self, crowd: int, now: Floats) -> int:
        """Return the content that a crowd asks for. It is drawn from the less popular half."""
        if crowd != self._crowd:
            rank = self._rng.integers(self._contents // 2, self._contents, 1)
            self._crowd, self._crowd_wants = crowd, int(self.at_rank(now, rank)[0])
        return self._crowd_wants

    def at_rank(self, times: Floats, ranks: ContentNumbers) -> ContentNumbers:
        """Return the content that has each rank at each time. The drift advances to those times."""
        drift, releases = self._traffic.drift, self._traffic.releases
        if releases:
            ranks = (ranks - (times // releases.every).astype(np.int64)) % self._contents
        if not drift:
            return ranks
        steps = (times * (_DRIFT_STEPS / drift.time)).astype(np.int64)
        starts = np.flatnonzero(np.diff(steps, prepend=-1))
        parts = zip(steps[starts].tolist(), np.split(ranks, starts[1:]), strict=True)
        return np.concatenate([self._drifted(step)[part] for step, part in parts])

    def _drifted(self, step: int) -> ContentNumbers:
        """Advance the drift to `step`, and return the contents in order of rank.

        Each content has a position that follows an Ornstein–Uhlenbeck process. Sorting the
        positions gives the ranking.
        """
        if step > self._drift_step:
            kept = math.exp((self._drift_step - step) / _DRIFT_STEPS)
            noise = self._rng.standard_normal(self._contents)
            self._positions = kept * self._positions + math.sqrt(1 - kept**2) * noise
            self._drift_step, self._by_rank = step, self._positions.argsort()
        return self._by_rank
