"""Where a large content is cut, and what its slices are called.

A content that is larger than the slice size is cut at every multiple of that size, so only its last
slice may be shorter. A slice size of 0 stands for a content that is whole, and such a content is
its own only slice.
"""

from collections.abc import Iterator
from typing import NamedTuple

MAX_SLICES = 2**20
"""The most slices of one content. A content that would have more gets larger slices."""

_SEPARATOR = "\0"
"""No content's id has this character, so no slice's id is also a content's."""


class Span(NamedTuple):
    """The bytes of a content from `start` up to, but not including, `stop`."""

    start: int
    stop: int

    @property
    def length(self) -> int:
        return self.stop - self.start


def slice_size_for(size: int, wanted: int) -> int:
    """The slice size of a content of this size, under the scenario's `wanted` slice size."""
    if not 0 < wanted < size:
        return 0
    return wanted * -(-size // (wanted * MAX_SLICES))


def slice_count(size: int, slice_size: int) -> int:
    return -(-size // slice_size) if slice_size else 1


def slice_at(size: int, slice_size: int, offset: int) -> Span:
    """The slice that has the byte at this offset."""
    if not slice_size:
        return Span(0, size)
    start = offset - offset % slice_size
    return Span(start, min(start + slice_size, size))


def slices_of(size: int, slice_size: int) -> Iterator[Span]:
    for index in range(slice_count(size, slice_size)):
        yield slice_at(size, slice_size, index * slice_size)


def slice_id(name: str, span: Span) -> str:
    """The name under which services store a slice of the content, or the version, `name`."""
    return f"{name}{_SEPARATOR}{span.start}-{span.stop}"


def split_slice_id(name: str) -> tuple[str, Span | None]:
    """Undo `slice_id`. Any other name is returned as it is, without a span."""
    whole, _, part = name.partition(_SEPARATOR)
    if not part:
        return name, None
    start, _, stop = part.partition("-")
    if not all(each.isascii() and each.isdecimal() and len(each) < 20 for each in (start, stop)):
        return name, None
    span = Span(int(start), int(stop))
    return (whole, span) if slice_id(whole, span) == name else (name, None)
