"""The digests of a content's slices, from the same pass over its bytes as its own digest."""

import hashlib

from cdn_core.slices import slice_size_for


class SliceDigests:
    """It takes pieces of any size, and hashes nothing of a content that is too small to be cut."""

    def __init__(self, size: int, wanted_slice_size: int) -> None:
        self._slice_size = slice_size_for(size, wanted_slice_size)
        self._finished: list[str] = []
        self._hash, self._hashed = hashlib.sha256(), 0

    def update(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest and self._slice_size:
            room = self._slice_size - self._hashed
            piece, rest = rest[:room], rest[room:]
            self._hash.update(piece)
            self._hashed += len(piece)
            if self._hashed == self._slice_size:
                self._finished.append(self._hash.hexdigest())
                self._hash, self._hashed = hashlib.sha256(), 0

    @property
    def digests(self) -> list[str]:
        return [*self._finished, *([self._hash.hexdigest()] if self._hashed else [])]
