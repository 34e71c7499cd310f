"""Records the requests that were sent, as a log that `traffic.trace` can replay."""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from urllib.parse import quote

from cdn_core.protocol.contents import Content
from cdn_core.slices import Span

FORMAT = 1

Record = Callable[[float, Content, Span | None], None]
"""Takes a request's offset from the start of the run, in seconds, its content and its range."""


@contextlib.contextmanager
def recording(path: Path | None, *, has_ranges: bool) -> Iterator[Record]:
    """Yield a function that adds a request to this CSV file, or does nothing if there is no path.

    Ids are escaped as in a URL, so no cell needs quotes and no spreadsheet reads one as a formula.
    A run that has ranges gets one more column, with each request's Content-Range.
    """
    if path is None:
        yield lambda offset, content, part: None
        return
    with path.open("w", encoding="ascii") as file:
        file.write(f"time,url,bytes,format{',content_range' * has_ranges}\n")
        start = time.time()

        def record(offset: float, content: Content, part: Span | None) -> None:
            span = part or Span(0, content.size)
            cells = [f"{start + offset:.6f}", f"/{quote(content.id)}", span.length, FORMAT]
            if has_ranges:
                cells += [
                    f"bytes {span.start}-{span.stop - 1}/{content.size}" if span.length else "-"
                ]
            file.write(",".join(map(str, cells)) + "\n")

        yield record
