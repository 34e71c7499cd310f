"""Judges which query parameters tell contents apart, for a group of similar paths.

A log shows no bodies, so sizes stand in for them. A parameter *matters* if responses have the same
size while its value stays the same, and other sizes when it changes. Leaving such a parameter out
of the key would serve wrong contents, whereas keeping any other only costs hits. So a parameter is
*idle*, and may be left out, only on evidence: its name, or equal sizes for different values.
"""

from dataclasses import dataclass
from functools import cached_property
from urllib.parse import unquote_plus

import numpy as np
import polars as pl
from numpy.typing import NDArray

from edgecdn.planner.log.parameter_names import is_selector, is_signature, is_tracking

UNNAMED = ""
"""Stands for the parameters that a rule cannot name, like the `12345` in `app.js?12345`."""

_MOST_NAMES = 32
"""The rarer names of a group count as unnamed, because each name costs passes over the requests."""
_FEWEST_PAIRS = 3
"""A share of pairs of requests is believed only if it rests on this many."""
_CLEAR_DIFFERENCE = 0.25
"""A parameter matters if sizes agree this much more often for equal values than for others."""
_NEARLY_ALWAYS = 0.9
"""How often the sizes must agree for different values, if nothing else speaks for leaving out."""
_OFTEN = 0.3
"""The same if something else does. It is low because many viewers leave before the end."""
_HEADER_JITTER = 1e-5
"""Sizes within this share of each other are equal, because some servers count their headers."""
_RECURRING = 0.02
"""A parameter's values recur if this share of the requests repeat one from long before."""
_LONG_BEFORE = 3600
"""That is this many seconds, or a tenth of a short log. A viewer's own ranges come sooner."""
_SECRET = r"^(?:[\w%+/~.=-]{32,}|[0-9a-fA-F-]*[a-fA-F][0-9a-fA-F-]*|\S*\d[a-zA-Z]\S*)$"
_SHORTEST_SECRET = 8

Codes = NDArray[np.int64]


@dataclass(frozen=True)
class Verdict:
    """The parameters of a group. All that are not shown to be idle are kept in the key."""

    kept: tuple[str, ...]
    idle: tuple[str, ...]
    is_signed: bool
    """Whether an idle parameter looks like a signature."""


class Parameters:
    """The queries of some requests. They have a `path`, a `query`, a `time` and the `size` of the
    whole content or 0, and are in order of time.
    """

    def __init__(self, requests: pl.DataFrame) -> None:
        self._paths = _codes(requests["path"])
        self._times, self._sizes = (requests[name].to_numpy() for name in ("time", "size"))
        self._texts = _by_name(requests["query"])
        self._values = {name: _codes(text) for name, text in self._texts.items()}

    @cached_property
    def that_matter(self) -> tuple[str, ...]:
        """The parameters that explain the sizes. Each is chosen given those before it."""
        found: list[str] = []
        while True:
            key, gains = self._key(found), {}
            for name in self._values.keys() - found:
                same = self._agreements(_joined(key, self._values[name]))
                other = self._agreements(key, unless=self._values[name])
                is_clear = len(same) >= _FEWEST_PAIRS and len(other) > 0
                if is_clear and same.mean() > other.mean() + _CLEAR_DIFFERENCE:
                    gains[name] = int(same.sum() - (~same).sum())
            names = sorted(name for name in gains if not (is_signature(name) or is_tracking(name)))
            if not names:
                return tuple(found)
            found.append(max(names, key=gains.__getitem__))

    def verdict(self, are_files: bool) -> Verdict:
        """Judge every parameter. `are_files` says that the paths are not those of a program."""
        key = self._key(list(self.that_matter))
        idle = [
            name
            for name in self._values
            if name not in self.that_matter and self._is_idle(name, key, are_files)
        ]
        kept = sorted(self._values.keys() - idle)
        if UNNAMED in kept:
            return Verdict(tuple(sorted(self._values)), (), False)
        return Verdict(tuple(kept), tuple(sorted(idle)), any(map(self._looks_secret, idle)))

    def _is_idle(self, name: str, key: Codes, are_files: bool) -> bool:
        if is_tracking(name) or (are_files and is_signature(name)):
            return True
        values = self._values[name]
        agreements = self._agreements(key, unless=None if is_signature(name) else values)
        recurs = self._recurs(_joined(self._paths, values), values > 0)
        if len(agreements) < _FEWEST_PAIRS:
            is_new_each_time = values.max() > _NEARLY_ALWAYS * np.count_nonzero(values)
            is_nonce = is_new_each_time and values.max() > 2 * _FEWEST_PAIRS and not recurs
            return bool(are_files and is_nonce and not is_selector(name))
        if is_signature(name):
            return bool(agreements.mean() >= _OFTEN)
        if is_selector(name) or (recurs and not self._sizes_tell_apart(key)):
            return False
        return bool(agreements.mean() >= (_OFTEN if are_files and not recurs else _NEARLY_ALWAYS))

    def _key(self, names: list[str]) -> Codes:
        key = self._paths
        for name in names:
            key = _joined(key, self._values[name])
        return key

    def _agreements(self, key: Codes, unless: Codes | None = None) -> NDArray[np.bool_]:
        """Tell for each two successive responses with one key whether they have the same size.

        Pairs that have the same value of `unless` are left out.
        """
        earlier, later = _successive(key, self._sizes > 0)
        if unless is not None:
            differs = unless[earlier] != unless[later]
            earlier, later = earlier[differs], later[differs]
        sizes = self._sizes[earlier], self._sizes[later]
        return np.asarray(np.isclose(*sizes, rtol=_HEADER_JITTER, atol=0))

    def _recurs(self, key: Codes, among: NDArray[np.bool_]) -> bool:
        earlier, later = _successive(key, among)
        long = min(_LONG_BEFORE, np.ptp(self._times) / 10)
        return bool(
            (self._times[later] - self._times[earlier] > long).sum() > _RECURRING * among.sum()
        )

    def _sizes_tell_apart(self, key: Codes) -> bool:
        """Tell whether different keys have different sizes, so that equal sizes mean something."""
        largest = np.zeros(key.max() + 1)
        np.maximum.at(largest, key, self._sizes)
        largest = largest[largest > 0]
        return len(largest) > 1 and len(np.unique(largest)) >= _NEARLY_ALWAYS * len(largest)

    def _looks_secret(self, name: str) -> bool:
        if is_signature(name) or is_tracking(name):
            return is_signature(name)
        texts = self._texts[name].drop_nulls()
        is_random = texts.str.contains(_SECRET) & (texts.str.len_bytes() >= _SHORTEST_SECRET)
        return 2 * is_random.sum() > len(texts)


def _by_name(queries: pl.Series) -> dict[str, pl.Series]:
    """Return each parameter's value in every query, which is null where it is absent."""
    each = pl.DataFrame({"text": queries.str.split("&")}).with_row_index("row").explode("text")
    parts = pl.col("text").str.splitn("=", 2).struct
    each = each.filter(pl.col("text") != "").with_columns(name=parts[0], value=parts[1])
    counts = each.group_by("name").agg(pl.len(), has_value=pl.col("value").count() > 0)
    is_name = pl.col("has_value") | (pl.col("name").str.len_bytes() > 0) & pl.col(
        "name"
    ).str.contains(r"^\D+$")
    usual = counts.filter(is_name).sort("len", "name", descending=[True, False])["name"]
    names = {name: unquote_plus(name) for name in usual.head(_MOST_NAMES)}
    each = each.with_columns(
        name=pl.col("name").replace_strict(names, default=UNNAMED, return_dtype=pl.String),
        value=pl.when(pl.col("name").is_in(list(names)))
        .then(pl.col("value").fill_null(""))
        .otherwise("text"),
    )
    found, absent = {}, pl.repeat(None, len(queries), dtype=pl.String, eager=True)
    for (name,), part in each.sort("name", maintain_order=True).group_by(
        "name", maintain_order=True
    ):
        joined = part.group_by("row", maintain_order=True).agg(pl.col("value").str.join("&"))
        found[str(name)] = absent.clone().scatter(joined["row"], joined["value"])
    return found


def _codes(texts: pl.Series) -> Codes:
    """Number the distinct texts from 1. A null becomes 0."""
    return texts.rank("dense").fill_null(0).to_numpy().astype(np.int64)


def _joined(first: Codes, second: Codes) -> Codes:
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def _successive(key: Codes, among: NDArray[np.bool_]) -> tuple[Codes, Codes]:
    """Return the rows of each two successive requests that have the same key."""
    rows = np.flatnonzero(among)
    rows = rows[key[rows].argsort(kind="stable")]
    is_pair = key[rows[1:]] == key[rows[:-1]]
    return rows[:-1][is_pair], rows[1:][is_pair]
