"""Judges which query parameters tell contents apart, for a group of similar paths.

A log shows no bodies, so sizes stand in for them. A parameter *matters* if responses have the same
size while its value stays the same, and other sizes when it changes. Leaving such a parameter out
of the key would serve wrong contents, whereas keeping any other only costs hits. So a parameter is
*idle*, and may be left out, only on evidence. Unless it is plainly harmless, the origin must then
check each request, which keeps a wrong judgement from serving anybody a wrong or private content.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cdn_core.workload.log_versions import HEADER_BYTES
from edgecdn.planner.log import parameter_names as names
from edgecdn.planner.log.query_values import UNNAMED, look_secret, values_by_name

_FEWEST_PAIRS = 3
"""A share of pairs of requests is believed only if it rests on this many."""
_CLEAR_DIFFERENCE = 0.25
"""A parameter matters if sizes agree this much more often for equal values than for others."""
_NEARLY_ALWAYS = 0.9
"""How often the sizes must agree for different values, if nothing else speaks for leaving out."""
_OFTEN = 0.3
"""The same if something else does. It is low because many viewers leave before the end."""
_RARELY = 0.02
"""A parameter's values recur if over this share of the requests repeat one from long before."""
_LONG_BEFORE = 3600
"""That is this many seconds, or a tenth of a short log. A viewer's own ranges come sooner."""
_MANY_PATHS = 5
"""With this many files, the paths evidently name the contents, and the queries need not."""

Codes = NDArray[np.int64]
Booleans = NDArray[np.bool_]


@dataclass(frozen=True)
class Verdict:
    """The parameters of a group. All that are not shown to be idle are kept in the key."""

    kept: tuple[str, ...]
    idle: tuple[str, ...] = ()
    needs_check: bool = False
    """Whether an idle parameter might be a credential."""
    exceptions: tuple[str, ...] = ()
    """The paths on which an idle parameter does change the size."""


class Parameters:
    """The queries of some requests. They have a `path`, a `query`, a `time` and the `size` of the
    whole content or 0, and are in order of time.
    """

    def __init__(self, requests: pl.DataFrame) -> None:
        self._requests, self._paths = requests, _codes(requests["path"])
        self._times, self._sizes = (requests[name].to_numpy() for name in ("time", "size"))
        self._texts = values_by_name(requests["query"])
        self._values = {name: _codes(text) for name, text in self._texts.items()}

    @cached_property
    def that_matter(self) -> tuple[str, ...]:
        """The parameters that explain the sizes. Each is chosen given those before it."""
        found: list[str] = []
        while True:
            key = self._key(found)
            gains = {name: self._gain(name, key) for name in sorted(self._values.keys() - found)}
            # A signature may go with the content's name, which must then be found first.
            ranks = {n: (not names.is_signature(n), gain) for n, gain in gains.items() if gain}
            if not ranks:
                return tuple(found)
            found.append(max(ranks, key=ranks.__getitem__))

    def verdict(self, are_files: bool) -> Verdict:
        """Judge every parameter. `are_files` says that the paths are not those of a program."""
        key, others = self._key(list(self.that_matter)), self._values.keys() - self.that_matter
        idle = sorted(name for name in others if self._is_idle(name, key, are_files))
        if idle and UNNAMED in others and (self._values[UNNAMED] > 0).mean() < _RARELY:
            idle = sorted({*idle, UNNAMED})
        kept = sorted(self._values.keys() - idle)
        if UNNAMED in kept or not idle:
            return Verdict(tuple(self._values))
        is_harmless = all(map(self._is_harmless, idle))
        return Verdict(tuple(kept), tuple(idle), not is_harmless, self._exceptions(kept, idle))

    def _gain(self, name: str, key: Codes) -> int:
        """Return how many more hits than wrong sizes a parameter gives, or 0 if it is no cause."""
        values = self._values[name]
        if names.is_tracking(name) or (names.is_signature(name) and not self._recurs(name)):
            return 0
        tolerance = self._jitter(finer := _joined(key, values))
        same = self._agreements(finer, tolerance)[1]
        other = self._agreements(key, tolerance, unless=values)[1]
        if len(same) < _FEWEST_PAIRS or not len(other):
            return 0
        is_clear = same.mean() > other.mean() + _CLEAR_DIFFERENCE
        return max(int(same.sum() - (~same).sum()), 1) if is_clear else 0

    def _is_idle(self, name: str, key: Codes, are_files: bool) -> bool:
        if names.is_tracking(name) or (are_files and names.is_signature(name)):
            return True
        values, recurs = self._values[name], self._recurs(name)
        are_many = are_files and self._paths.max() >= _MANY_PATHS
        is_secret = 2 * look_secret(self._texts[name]) > np.count_nonzero(values)
        is_secret &= not (recurs or names.is_selector(name))
        if is_secret and are_many:
            return True
        is_signed = is_secret or names.is_signature(name)
        agreements = self._agreements(key, self._jitter(key), None if is_signed else values)[1]
        if len(agreements) < _FEWEST_PAIRS:
            return are_many and not recurs and self._is_harmless(name)
        if is_signed and (are_files or names.is_signature(name) or self._sizes_tell_apart(key)):
            return bool(agreements.mean() >= _OFTEN)
        if recurs and (names.is_selector(name) or self._stays_the_same(name)):
            return False
        if are_many and not recurs and self._is_harmless(name):
            return bool(agreements.mean() >= _OFTEN)
        return self._sizes_tell_apart(key) and bool(agreements.mean() >= _NEARLY_ALWAYS)

    def _is_harmless(self, name: str) -> bool:
        """Tell whether a parameter tracks viewers, or is a number that only defeats caches."""
        if names.is_tracking(name):
            return True
        texts = self._texts[name].drop_nulls()
        is_buster = name == UNNAMED or names.is_cache_buster(name)
        return is_buster and texts.str.contains(r"^(?:0\.\d+|\d{1,13})$").all()

    def _exceptions(self, kept: list[str], idle: list[str]) -> tuple[str, ...]:
        """Return the paths whose sizes go with the idle parameters, unlike those of the others."""
        key, whole = self._key(kept), self._key([*kept, *idle])
        rows, agreements = self._agreements(key, self._jitter(key), unless=whole)
        other, others = self._by_path(rows, agreements)
        same, sames = self._by_path(*self._agreements(whole, self._jitter(key)))
        is_odd = (
            (sames >= _FEWEST_PAIRS)
            & (others >= _FEWEST_PAIRS)
            & (same - other > _NEARLY_ALWAYS / 2)
        )
        if len(agreements) and np.median(other[others > 0]) == 1:
            is_odd |= (others >= 3 * _FEWEST_PAIRS) & (other < 1 - _NEARLY_ALWAYS)
        return tuple(self._requests["path"].filter(is_odd[self._paths]).unique().sort())

    def _by_path(self, rows: Codes, agreements: Booleans) -> tuple[NDArray[np.float64], Codes]:
        """Return each path's share of agreements, and its number of pairs."""
        paths, length = self._paths[rows], self._paths.max() + 1
        pairs = np.bincount(paths, minlength=length)
        return np.bincount(paths, agreements, length) / np.maximum(pairs, 1), pairs

    def _jitter(self, key: Codes) -> float:
        """Return the bytes by which a key's responses usually differ, as when headers count."""
        earlier, later = _successive(key, self._sizes > 0)
        steps = np.abs(self._sizes[later] - self._sizes[earlier])
        steps = steps[steps <= np.minimum(HEADER_BYTES, self._sizes[later] / 20)]
        is_usual = 2 * np.count_nonzero(steps) > len(steps) >= _FEWEST_PAIRS
        return float(2 * np.quantile(steps, _NEARLY_ALWAYS)) if is_usual else 0.0

    def _key(self, chosen: list[str]) -> Codes:
        key = self._paths
        for name in chosen:
            key = _joined(key, self._values[name])
        return key

    def _agreements(
        self, key: Codes, tolerance: float, unless: Codes | None = None
    ) -> tuple[Codes, Booleans]:
        """Return the later of each two successive responses with one key, and whether the two have
        the same size. Pairs that have the same value of `unless` are left out.
        """
        earlier, later = _successive(key, self._sizes > 0)
        if unless is not None:
            differs = unless[earlier] != unless[later]
            earlier, later = earlier[differs], later[differs]
        return later, np.abs(self._sizes[earlier] - self._sizes[later]) <= tolerance

    def _recurs(self, name: str) -> bool:
        values, long = self._values[name], min(_LONG_BEFORE, np.ptp(self._times) / 10)
        key = _joined(self._paths, values)
        firsts = self._times[np.unique(key, return_index=True)[1]]
        is_repeat = (self._times - firsts[key] > long) & (values > 0)
        return bool(is_repeat.sum() > _RARELY * np.count_nonzero(values))

    def _stays_the_same(self, name: str) -> bool:
        """Tell whether a path's value seldom changes, as a version does."""
        values = self._values[name]
        earlier, later = _successive(self._paths, values > 0)
        return bool(2 * (values[earlier] == values[later]).sum() > len(later))

    def _sizes_tell_apart(self, key: Codes) -> bool:
        """Tell whether different keys have different sizes, so that equal sizes mean something."""
        largest = np.zeros(key.max() + 1)
        np.maximum.at(largest, key, self._sizes)
        steps = np.diff(np.sort(largest[largest > 0]))
        return len(steps) >= _FEWEST_PAIRS and 2 * (steps > self._jitter(key)).sum() > len(steps)


def _codes(texts: pl.Series) -> Codes:
    """Number the distinct texts from 1. A null becomes 0."""
    return texts.rank("dense").fill_null(0).to_numpy().astype(np.int64)


def _joined(first: Codes, second: Codes) -> Codes:
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def _successive(key: Codes, among: Booleans) -> tuple[Codes, Codes]:
    """Return the rows of each two successive requests that have the same key."""
    rows = np.flatnonzero(among)
    rows = rows[key[rows].argsort(kind="stable")]
    is_pair = key[rows[1:]] == key[rows[:-1]]
    return rows[:-1][is_pair], rows[1:][is_pair]
