"""Turning a steady stream of ranks into one whose load and popularity change."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from cdn_core.scenario.schema import Traffic
from cdn_core.workload.demand import Floats

ContentNumbers = NDArray[np.int64]

_DRIFT_STEPS = 100
"""The ranks are redrawn this many times in each drift time."""


def mean_levels(traffic: Traffic, times: Floats, width: float) -> tuple[Floats, Floats]:
    """The usual requests and a crowd's, relative to the load, over `width` around each time."""
    usual, crowd = np.ones(len(times)), np.zeros(len(times))
    if daily := traffic.daily:
        swing = daily.swing * np.sinc(width / daily.period)
        usual += swing * np.sin(times * (2 * math.pi / daily.period))
    if flash := traffic.flash:
        edges = np.maximum(np.add.outer([-width / 2, width / 2], times) - flash.every / 2, 0)
        crowds, into = np.divmod(edges, flash.every)
        before, after = crowds * flash.duration + np.minimum(into, flash.duration)
        crowd += flash.extra * (after - before) / width
    return usual, crowd


class TrafficModulator:
    """Arrivals are drawn at `peak` times the mean load, and thinned."""

    def __init__(self, traffic: Traffic, contents: int, rng: np.random.Generator) -> None:
        self._traffic, self._contents, self._rng = traffic, contents, rng
        self.peak = 1 + (traffic.daily.swing if traffic.daily else 0)
        self.peak += traffic.flash.extra if traffic.flash else 0
        self._crowd, self._crowd_wants = -1, 0
        self._drift_step = 0
        if traffic.drift:
            self._by_rank = np.arange(contents)
            self._positions = ndtri((self._by_rank + 0.5) / contents)

    def apply(self, times: Floats, ranks: ContentNumbers) -> tuple[Floats, ContentNumbers]:
        daily, flash = self._traffic.daily, self._traffic.flash
        usual = 1 + daily.swing * np.sin(times * (2 * math.pi / daily.period)) if daily else 1.0
        draws = self._rng.random(len(times)) * self.peak
        kept = draws < usual
        contents = self.at_rank(times, ranks)
        if flash:
            crowds, into = np.divmod(times - flash.every / 2, flash.every)
            extra = ~kept & (draws < usual + flash.extra) & (into < flash.duration) & (crowds >= 0)
            for crowd in np.unique(crowds[extra]):
                contents[extra & (crowds == crowd)] = self._wanted_by(crowd, times[-1:])
            kept |= extra
        return times[kept], contents[kept]

    def _wanted_by(self, crowd: int, now: Floats) -> int:
        if crowd != self._crowd:
            rank = self._rng.integers(self._contents // 2, self._contents, 1)
            self._crowd, self._crowd_wants = crowd, int(self.at_rank(now, rank)[0])
        return self._crowd_wants

    def at_rank(self, times: Floats, ranks: ContentNumbers) -> ContentNumbers:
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
        """Each content's position is an Ornstein–Uhlenbeck process, and their order the ranking."""
        if step > self._drift_step:
            kept = math.exp((self._drift_step - step) / _DRIFT_STEPS)
            noise = self._rng.standard_normal(self._contents)
            self._positions = kept * self._positions + math.sqrt(1 - kept**2) * noise
            self._drift_step, self._by_rank = step, self._positions.argsort()
        return self._by_rank
