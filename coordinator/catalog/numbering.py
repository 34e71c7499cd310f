"""Going between the ids of contents and their numbers, for work that covers a whole catalog.

An origin's catalog makes each entry on demand, which costs ten times as much as these calls do.
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from coordinator.catalog.catalog import Catalog


class Numbering(ABC):
    @abstractmethod
    def number_of(self, content_id: str) -> int | None:
        """Return None if the catalog lacks this content."""

    @abstractmethod
    def routable_number(self, content_id: str, version: str) -> int | None:
        """Return None unless edges may still serve this version."""

    @abstractmethod
    def id_of(self, number: int) -> str:
        """Return the id of the content that has this number, or that had it last."""

    @abstractmethod
    def is_in_use(self, number: int) -> bool:
        """Whether the content that had this number last is still in the catalog."""

    @abstractmethod
    def note_held(self, numbers: NDArray[np.int32]) -> None:
        """Note that a server which has just joined holds these contents."""


class _OfEntries(Numbering):
    """The numbering of a catalog that has all its entries at hand."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog

    def number_of(self, content_id: str) -> int | None:
        entry = self._catalog.by_id.get(content_id)
        return entry.number if entry else None

    def routable_number(self, content_id: str, version: str) -> int | None:
        entry = self._catalog.routable(content_id, version)
        return entry.number if entry else None

    def id_of(self, number: int) -> str:
        return self._catalog.id_of(number)

    def is_in_use(self, number: int) -> bool:
        return self._catalog.is_current(self._catalog.by_number[number])

    def note_held(self, numbers: NDArray[np.int32]) -> None:
        self._catalog.note_replicas(self._catalog.by_number[number] for number in numbers)


def numbering_of(catalog: Catalog) -> Numbering:
    """Call this once the catalog is bound. Its `by_id` may offer a numbering of its own."""
    return catalog.by_id if isinstance(catalog.by_id, Numbering) else _OfEntries(catalog)
