"""Records the requests that were sent, as a log that `traffic.trace` can replay."""

import contextlib
import csv
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from cdn_core.slices import Span
from loadgen.request import Request

FORMAT, ZONED_FORMAT = 1, 2
"""Only a run with zones has the second format, which adds the column `client`."""

Record = Callable[[float, Request], None]
"""Takes a request's offset from the start of the run, in seconds, and the request."""


@contextlib.contextmanager
def recording(path: Path | None, *, has_ranges: bool, has_zones: bool = False) -> Iterator[Record]:
    """Yield a function that adds a request to this CSV file, or does nothing if there is no path.

    Each URL begins with a slash, so no spreadsheet reads one as a formula.
    A run that has ranges gets one more column, with each request's Content-Range. In a run with
    zones, `client` is the address that stands for the request's zone, so a replay finds the zone.
    """
    if path is None:
        yield lambda offset, request: None
        return
    with path.open("w", encoding="ascii") as file:
        file.write(f"time,url,bytes,format{',content_range' * has_ranges}{',client' * has_zones}\n")
        rows, start = csv.writer(file, lineterminator="\n"), time.time()
        version = ZONED_FORMAT if has_zones else FORMAT

        def record(offset: float, request: Request) -> None:
            content, part, _, viewer = request
            span = part or Span(0, content.size)
            cells = [f"{start + offset:.6f}", f"/{request.spelled}", span.length, version]
            if has_ranges:
                cells += [
                    f"bytes {span.start}-{span.stop - 1}/{content.size}" if span.length else "-"
                ]
            if has_zones:
                cells += [viewer.address or "-"]
            rows.writerow(cells)

        yield record
