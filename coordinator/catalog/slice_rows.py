"""Numbered rows for slices, which can be found by their place and listed by their content.

There may be millions, so a row has no Python object. The index is a hash table whose chains run
through the rows, and the rows of one content form a list in the same way.
"""

from collections.abc import Iterator

import numpy as np

from cdn_core.slices import Span

_NONE = -1
_NO_DIGEST = bytes(32)


class SliceRows:
    def __init__(self, capacity: int, contents: int) -> None:
        self.wholes = np.zeros(capacity, np.int32)
        """The number of the content that each row's slice is a part of, or was last."""
        self.end = 0
        """No row from this one on has been used yet."""
        self._whole_of = self.wholes.data
        self._starts = np.zeros(capacity, np.int64).data
        self._lengths = np.zeros(capacity, np.int64).data
        self._digests = np.zeros(capacity * len(_NO_DIGEST), np.uint8).data
        self._is_in_use = bytearray(capacity)
        self._free: list[int] = []
        self._chains = np.full(capacity, _NONE, np.int32).data
        self._lists = np.full(contents, _NONE, np.int32).data
        self._chained, self._before, self._after = (
            np.zeros(capacity, np.int32).data for _ in range(3)
        )

    def __len__(self) -> int:
        return self.end - len(self._free)

    def find(self, whole: int, span: Span) -> int | None:
        row = self._chains[self._chain_of(whole, span.start)]
        while row != _NONE and (self._whole_of[row], self.span(row)) != (whole, span):
            row = self._chained[row]
        return None if row == _NONE else row

    def of(self, whole: int) -> Iterator[int]:
        """The rows of a content, in no order. The last one given may be removed."""
        following = self._lists[whole]
        while (row := following) != _NONE:
            following = self._after[row]
            yield row

    def is_in_use(self, row: int) -> bool:
        return bool(self._is_in_use[row])

    def span(self, row: int) -> Span:
        return Span(start := self._starts[row], start + self._lengths[row])

    def digest(self, row: int) -> str:
        """It is empty until it is known."""
        digest = self._digests[_digest_bytes(row)]
        return "" if digest == _NO_DIGEST else digest.hex()

    def set_digest(self, row: int, digest: str) -> None:
        self._digests[_digest_bytes(row)] = bytes.fromhex(digest) or _NO_DIGEST

    def add(self, whole: int, span: Span, digest: str) -> int:
        """Return the row of a slice that was not here. There must be room for it."""
        row = self._free.pop() if self._free else self.end
        self.end, self._is_in_use[row] = max(self.end, row + 1), True
        self._whole_of[row], self._starts[row], self._lengths[row] = whole, span.start, span.length
        self.set_digest(row, digest)
        chain, after = self._chain_of(whole, span.start), self._lists[whole]
        self._chained[row], self._chains[chain] = self._chains[chain], row
        self._before[row], self._after[row], self._lists[whole] = _NONE, after, row
        if after != _NONE:
            self._before[after] = row
        return row

    def remove(self, row: int) -> None:
        """The row stays readable until another slice is given it."""
        whole, before, after = self._whole_of[row], self._before[row], self._after[row]
        links, place = self._chains, self._chain_of(whole, self._starts[row])
        while links[place] != row:
            links, place = self._chained, links[place]
        links[place] = self._chained[row]
        if before == _NONE:
            self._lists[whole] = after
        else:
            self._after[before] = after
        if after != _NONE:
            self._before[after] = before
        self._is_in_use[row] = False
        self._free.append(row)

    def _chain_of(self, whole: int, start: int) -> int:
        return hash((whole, start)) % len(self._chains)


def _digest_bytes(row: int) -> slice:
    return slice(row * len(_NO_DIGEST), (row + 1) * len(_NO_DIGEST))
