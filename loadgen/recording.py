"""Records the requests that were sent, as a log that `traffic.trace` can replay."""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from urllib.parse import quote

from cdn_core.protocol.contents import Content

FORMAT = 1

Record = Callable[[float, Content], None]
"""Takes a request's offset from the start of the run, in seconds, and its content."""


@contextlib.contextmanager
def recording(path: Path | None) -> Iterator[Record]:
    """Yield a function that adds a request to this CSV file, or does nothing if there is no path.

    Ids are escaped as in a URL, so no cell needs quotes and no spreadsheet reads one as a formula.
    """
    if path is None:
        yield lambda offset, content: None
        return
    with path.open("w", encoding="ascii") as file:
        file.write("time,url,bytes,format\n")
        start = time.time()

        def record(offset: float, content: Content) -> None:
            file.write(f"{start + offset:.6f},/{quote(content.id)},{content.size},{FORMAT}\n")

        yield record
