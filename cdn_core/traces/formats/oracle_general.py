"""libCacheSim's binary format."""

from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

RECORD = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])


def fits(head: bytes) -> bool:
    """There is no header, but text does not have a plausible next access in every record."""
    records = np.frombuffer(head, RECORD, min(len(head) // RECORD.itemsize, 1000))
    following = records["next"]
    plausible = (following >= -2) & (following < 2**36) | (following == np.iinfo(np.int64).max)
    return bool(
        len(records)
        and plausible.all()
        and records["id"].any()
        and (records["size"] < 2**32 - 1).any()
    )


def records(blocks: Iterable[bytes]) -> Iterator[pl.DataFrame]:
    """A record that is cut short at the end becomes a row of nulls."""
    rest = b""
    for block in blocks:
        data = rest + block
        whole = np.frombuffer(data, RECORD, len(data) // RECORD.itemsize)
        rest = data[whole.nbytes :]
        frame = pl.DataFrame({name: whole[name].copy() for name in ("time", "id", "size")})
        yield frame.cast({"time": pl.Float64, "id": pl.String, "size": pl.Float64})
    if rest:
        yield pl.DataFrame([[None, None]], {"time": pl.Float64, "id": pl.String}, orient="row")
