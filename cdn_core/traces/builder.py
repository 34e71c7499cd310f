"""Collects the requests of a log in compact arrays, and then sorts and numbers them.

Each id is replaced by an integer code as it arrives, so a request takes only a few bytes. The
arrays are joined and sorted one at a time, which keeps the peak memory low.
"""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cdn_core.errors import InputError
from cdn_core.traces.hosts import Hosts
from cdn_core.traces.times import ORDERS

_RESOLUTIONS = (86_400, 3600, 60, 1, 0.1, 0.01, 0.001)
"""The steps, in seconds, to which a log's timestamps may have been rounded."""
_CHUNK_ROWS = 2**18
"""Long arrays are processed this many rows at a time. Larger chunks need more temporary memory."""
_OPTIONAL_COLUMNS: dict[str, type[np.number]] = {
    "size": np.uint32,
    "offset": np.uint32,
    "stated": np.uint32,
    "duration": np.float32,
    "flags": np.uint8,
    "zone": np.uint16,
}
"""The columns that a log need not have, and the types in which they are kept if they fit."""


class Timeline(NamedTuple):
    """The requests in order of time. It is like `Trace`, but `codes` are not yet ranks, and an
    offset of -n stands for the last n bytes of a content.
    """

    times: NDArray[np.float64]
    codes: NDArray[np.uint32]
    sent: NDArray[np.unsignedinteger[Any]] | None
    offsets: NDArray[np.integer[Any]] | None
    durations: NDArray[np.float32] | None
    stated_sizes: NDArray[np.unsignedinteger[Any]] | None
    flags: NDArray[np.uint8] | None
    zones: NDArray[np.uint16] | None
    start: float
    first_timestamp: float
    seconds: float
    resolution: float


class TraceBuilder:
    def __init__(self, date_order: str | None) -> None:
        self._categories = pl.Categories.random()
        self._kind = pl.Categorical(self._categories)
        self._ids = pl.Series([], dtype=self._kind)  # Keeps the categories alive.
        self._times: dict[str, list[NDArray[np.float64]]] = {
            order: [] for order in ORDERS if date_order in (None, order)
        }
        self._codes: list[NDArray[np.uint32]] = []
        self._columns: dict[str, list[NDArray[Any]]] = {}
        self._sizes, self._hosts = np.zeros(1024), Hosts()
        self._ambiguous = self._settled_by = ""
        self.notes: list[str] = []
        self.requests = 0

    def add(self, kept: pl.DataFrame) -> None:
        """Add a block of requests, as `keep_requests` returns them."""
        if kept.is_empty():
            return
        self._add_times(kept)
        ids = self._hosts.qualified(kept)
        codes = ids.cast(self._kind).to_physical().to_numpy().astype(np.uint32)
        if codes.max() >= len(self._sizes):
            self._sizes = np.append(
                self._sizes, np.zeros(2 * int(codes.max()) - len(self._sizes) + 1)
            )
        np.maximum.at(self._sizes, codes, kept["whole"].to_numpy())
        if "duration" in kept:
            # Until the requests are sorted, a minus sign marks a duration that ends at its time.
            duration = pl.col("duration")
            kept = kept.with_columns(duration=pl.when("is_end").then(-duration).otherwise(duration))
        for name, narrow in _OPTIONAL_COLUMNS.items():
            self._add_column(name, kept, narrow)
        self._codes.append(codes)
        self.requests += len(codes)

    def timeline(self) -> Timeline:
        """Sort all the requests by their arrival. This empties the builder's lists, so call it
        once.
        """
        times = self._settled_times()
        columns = {"codes": _drain(self._codes)}
        columns |= {name: _drain(parts) for name, parts in self._columns.items()}
        _sort(times, columns)
        start, span, resolution = float(times[0]), float(times[-1] - times[0]), _resolution(times)
        times -= start
        if resolution:
            # Poisson arrivals are uniform within one step of the timestamps. Only the times are
            # sorted again, so requests that share a timestamp keep the log's order.
            rng = np.random.default_rng(0)
            for first in range(0, len(times), _CHUNK_ROWS):
                part = times[first : first + _CHUNK_ROWS]
                part += resolution * rng.random(len(part))
            times.sort()
        if "duration" in columns and columns["duration"].min() < 0:
            times += np.minimum(columns["duration"], 0)
            np.abs(columns["duration"], out=columns["duration"])
            _sort(times, columns)
        first_timestamp, start = start, start + float(times[0])
        times -= times[0]
        return Timeline(
            times,
            columns["codes"],
            sent=columns.get("size"),
            offsets=columns.get("offset"),
            durations=columns.get("duration"),
            stated_sizes=columns.get("stated"),
            flags=columns.get("flags"),
            zones=columns.get("zone"),
            start=start,
            first_timestamp=first_timestamp,
            seconds=span,
            resolution=resolution,
        )

    def ranked(
        self, codes: NDArray[np.uint32]
    ) -> tuple[NDArray[np.uint32], NDArray[Any], NDArray[np.float64]]:
        """Number the contents by popularity, and then by id. Spellings of one URL are merged.

        Return the content of each request, and the id and the size of each content.
        """
        names = self._categories.to_series()
        counts = np.zeros(len(names), np.int64)
        np.add.at(counts, codes, 1)
        used = np.flatnonzero(counts)
        table = self._hosts.named(names.gather(used))
        table = table.with_columns(code=used, count=counts[used], size=self._sizes[used])
        ranks, order = np.zeros(len(names), np.uint32), ["count", "id"]
        if "key" in table and table["key"].n_unique() < len(table):
            merged = pl.col("id").min(), pl.col("count").sum(), pl.col("size").max(), pl.col("code")
            table = table.group_by("key").agg(merged).sort(order, descending=[True, False])
            spellings = table.select("code").with_row_index().explode("code")
        else:
            table = table.sort(order, descending=[True, False])
            spellings = table.select("code").with_row_index()
        ranks[spellings["code"].to_numpy()] = spellings["index"].to_numpy()
        ids = np.empty(len(table), np.dtypes.StringDType())
        for start in range(0, len(ids), _CHUNK_ROWS):
            ids[start : start + _CHUNK_ROWS] = table["id"][start : start + _CHUNK_ROWS].to_list()
        return ranks[codes], ids, table["size"].to_numpy().copy()

    def _add_column(self, name: str, kept: pl.DataFrame, narrow: type[np.number]) -> None:
        """Keep a column of the block. It takes no memory until one of its values is not 0."""
        if name in kept and (values := kept[name].to_numpy()).any():
            kind = narrow
            if narrow is np.uint32 and (values.min() < 0 or values.max() >= 2**32):
                kind = np.int64 if name == "offset" else np.uint64
            if name not in self._columns:
                self._columns[name] = [np.zeros(self.requests, narrow)]
            self._columns[name].append(values.astype(kind))
        elif name in self._columns:
            self._columns[name].append(np.zeros(len(kept), narrow))

    def _add_times(self, kept: pl.DataFrame) -> None:
        """Keep both readings of dates like 03/04, until a date like 25/04 rules one of them out."""
        for order in list(self._times):
            if kept[order].has_nulls():
                example = kept.filter(pl.col(order).is_null())["time"][0]
                if len(self._times) == 1:
                    why = f"{self._settled_by!r} is" if self._settled_by else "date_order says"
                    raise InputError(f"the date {example!r} is not in {order} order, as {why}")
                del self._times[order]
                self._settled_by = example
        shared = kept["dmy"].to_numpy().copy() if kept["dmy"].equals(kept["mdy"]) else None
        if shared is None and not self._ambiguous and len(self._times) > 1:
            self._ambiguous = kept.filter(pl.col("dmy") != pl.col("mdy"))["time"][0]
        for order, parts in self._times.items():
            parts.append(kept[order].to_numpy().copy() if shared is None else shared)

    def _settled_times(self) -> NDArray[np.float64]:
        """Return the one reading of the times, or refuse the log if two remain that differ in
        effect.
        """
        readings = list(self._times.values())
        if self._ambiguous and len(readings) > 1:
            shifts = [np.unique((a - b).round()) for a, b in zip(*readings, strict=True)]
            if np.ptp(np.concatenate(shifts)):
                raise InputError(
                    f"the date {self._ambiguous!r} may have its day or its month first;"
                    " set date_order to dmy or mdy"
                )
            self.notes.append("Day and month cannot be told apart, which makes no difference here.")
        for other in readings[1:]:
            other.clear()
        return _drain(readings[0])


def from_the_start(
    offsets: NDArray[np.integer[Any]] | None,
    contents: NDArray[np.uint32],
    sizes: NDArray[np.float64],
) -> NDArray[np.unsignedinteger[Any]] | None:
    """Turn a timeline's offsets into those of a `Trace`, now that the contents' sizes are known."""
    if offsets is None:
        return None
    suffixes = np.flatnonzero(offsets < 0)
    offsets[suffixes] = np.maximum(sizes[contents[suffixes]] + offsets[suffixes], 0)
    if not offsets.any():
        return None
    return offsets.astype(np.uint32 if offsets.max() < 2**32 else np.uint64, copy=False)


def _drain(parts: list[NDArray[Any]]) -> NDArray[Any]:
    """Join the parts into one array, and empty the list so that their memory is freed."""
    whole = np.concatenate(parts)
    parts.clear()
    return whole


def _sort(times: NDArray[np.float64], columns: dict[str, NDArray[Any]]) -> None:
    """Sort the requests by time, in place and one column at a time to save memory."""
    if (times[1:] < times[:-1]).any():
        order = times.argsort(kind="stable")
        for name in columns:
            columns[name] = columns[name][order]
        del order
        times.sort()


def _resolution(times: NDArray[np.float64]) -> float:
    """Return the step of the timestamps if some requests share one, and otherwise 0."""
    if not (times[1:] == times[:-1]).any():
        return 0.0
    sample = times[:: len(times) // _CHUNK_ROWS + 1]
    sample = sample - sample[0] // 60 * 60  # Not every zone is a whole hour from UTC.
    for step in _RESOLUTIONS:
        is_seen = step <= 1 or sample[-1] >= step
        if is_seen and np.abs(sample - (sample / step).round() * step).max() < 1e-5:
            return float(step)
    return 0.0
