"""One request that loadgen sends."""

from typing import NamedTuple
from urllib.parse import quote

from cdn_core.protocol.contents import Content
from cdn_core.scenario.zones import NO_ZONE
from cdn_core.slices import Span


class Viewer(NamedTuple):
    """Stands for all the viewers of one zone."""

    zone: int = NO_ZONE
    address: str = ""
    """An address in the zone, if one is known."""
    header: bytes = b""
    """The line that names the address. It is empty if loadgen itself is in the zone."""


class Request(NamedTuple):
    content: Content
    part: Span | None = None
    """The range to ask for, or None for the whole content."""
    logged: str | None = None
    """For an origin's content, the path and the query as a log has them, without the first slash.

    The log may be older than the origin's file, so the content's size is then only a guess.
    """
    viewer: Viewer = Viewer()

    @property
    def spelled(self) -> str:
        """What follows `/content/` in the request's URL."""
        return quote(self.content.id) if self.logged is None else self.logged


def range_within(size: int, start: int, length: int) -> Span:
    """Return a range of at least one byte, which is cut off where a content of `size` ends."""
    start = min(start, size - 1)
    return Span(start, min(start + max(length, 1), size))
