"""Numbered records of bytes that can also be found by their keys.

A dictionary from keys to numbers would cost 130 bytes more for each content. Here a key is the
beginning of its record, and the index is a hash table whose chains run through two arrays.
"""

import zlib
from collections.abc import Collection, Iterator

import numpy as np

from cdn_core.http_caching.cache_keys import split_key

_END_OF_KEY = b"\xff"
"""UTF-8 never has this byte."""
_NONE = -1


class KeyedRecords:
    def __init__(self, capacity: int) -> None:
        self._records: list[bytes] = []
        self._free: list[int] = []
        self._first = np.full(capacity, _NONE, np.int32).data
        self._next = np.zeros(capacity, np.int32).data
        self._is_in_use = bytearray(capacity)
        self._paths = np.zeros(capacity, np.uint32)
        """A hash of the path of each key that has a query, and zero for any other number."""

    def __len__(self) -> int:
        return len(self._records) - len(self._free)

    @property
    def end(self) -> int:
        """No number from this one on has been used yet."""
        return len(self._records)

    def find(self, key: str) -> int | None:
        number, start = self._first[hash(key) % len(self._first)], _encoded(key) + _END_OF_KEY
        while number != _NONE:
            if self._records[number].startswith(start):
                return number
            number = self._next[number]
        return None

    def add(self, key: str, value: bytes) -> int:
        """Return the number of a key that was not here. There must be room for it."""
        number = self._free.pop() if self._free else len(self._records)
        chain = hash(key) % len(self._first)
        self._next[number], self._first[chain] = self._first[chain], number
        self._records[number : number + 1] = [_encoded(key) + _END_OF_KEY + value]
        self._is_in_use[number] = True
        if "?" in key:
            self._paths[number] = fingerprint(split_key(key)[0])
        return number

    def remove(self, number: int) -> None:
        """The key and the value stay readable by their number, until another key is given it."""
        chain = hash(self.key(number)) % len(self._first)
        links, place = self._first, chain
        while links[place] != number:
            links, place = self._next, links[place]
        links[place] = self._next[number]
        self._is_in_use[number], self._paths[number] = False, 0
        self._free.append(number)

    def is_in_use(self, number: int) -> bool:
        return bool(self._is_in_use[number])

    def key(self, number: int) -> str:
        return self._records[number].partition(_END_OF_KEY)[0].decode("utf-8", "surrogatepass")

    def value(self, number: int) -> bytes:
        return self._records[number].partition(_END_OF_KEY)[2]

    def replace(self, number: int, value: bytes) -> None:
        record = self._records[number]
        self._records[number] = record[: record.index(_END_OF_KEY) + 1] + value

    def keys(self) -> Iterator[str]:
        return (self.key(n) for n in range(len(self._records)) if self._is_in_use[n])

    def starting_with(self, prefixes: Collection[str]) -> Iterator[int]:
        starts, is_in_use = tuple(map(_encoded, prefixes)), self._is_in_use
        records = enumerate(self._records if starts else ())
        return (n for n, record in records if record.startswith(starts) and is_in_use[n])

    def with_query_on(self, paths: Collection[str]) -> list[int]:
        """Return the numbers of the keys that are one of these paths and a query."""
        wanted = np.array([fingerprint(path) for path in paths], np.uint32)
        likely = np.flatnonzero(np.isin(self._paths[: self.end], wanted, kind="sort")).tolist()
        return [number for number in likely if split_key(self.key(number))[0] in paths]


def fingerprint(key: str) -> int:
    """Return a hash of 32 bits that is never zero, and is the same in every process."""
    return zlib.crc32(_encoded(key)) or 1


def _encoded(key: str) -> bytes:
    return key.encode("utf-8", "surrogatepass")
