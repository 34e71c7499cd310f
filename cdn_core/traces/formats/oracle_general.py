"""Reads oracleGeneral, the binary trace format of libCacheSim."""

from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

RECORD = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])


def fits(head: bytes) -> bool:
    """Tell whether a file that begins with `head` has this format.

    The format has no header. It is recognised by a plausible index of the next access in every
    record, which text never has.
    """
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
    """Yield the records of each block. One that is cut short at the end becomes a row of nulls."""
    rest = b""
    for block in blocks:
        data = rest + block
        whole = np.frombuffer(data, RECORD, len(data) // RECORD.itemsize)
        rest = data[whole.nbytes :]
        frame = pl.DataFrame({name: whole[name].copy() for name in ("time", "id", "size")})
        yield frame.cast({"time": pl.Float64, "id": pl.String, "size": pl.Float64})
    if rest:
        yield pl.DataFrame([[None, None]], {"time": pl.Float64, "id": pl.String}, orient="row")
