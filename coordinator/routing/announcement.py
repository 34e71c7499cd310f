"""The replicas that a joining edge has announced so far, sifted as they come."""

from array import array
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from cdn_core.protocol.edge_link import Evict
from coordinator.catalog.catalog import Catalog


class Announcement:
    """A long inventory comes in parts, and viewers and purges have their turns between them."""

    def __init__(self, catalog: Catalog) -> None:
        self.withdrawn: dict[int, str] = {}
        """The id of each version that has been withdrawn since the first part, by its number."""
        self._catalog = catalog
        self._current = defaultdict[int, "array[int]"](lambda: array("i"))

    def add(self, server: int, stored: Mapping[str, str]) -> list[Evict]:
        """Note the replicas that are current, and return the orders to drop the rest."""
        current, orders = self._current[server], []
        for name, version in stored.items():
            if (number := self._catalog.routable_number(name, version)) is None:
                orders.append(Evict(server=server, content=name))
            else:
                current.append(number)
        return orders

    def kept(
        self, server: int, room: int, sizes: NDArray[np.int64]
    ) -> tuple[NDArray[np.int32], list[Evict]]:
        """Return the replicas that are still current and fit, and the orders to drop the rest."""
        numbers, names = np.array(self._current[server], np.int32), []
        numbers = numbers[np.sort(np.unique(numbers, return_index=True)[1])]  # A part may repeat.
        if self.withdrawn:
            is_withdrawn = np.isin(numbers, list(self.withdrawn))
            names = [self.withdrawn[number] for number in numbers[is_withdrawn].tolist()]
            numbers = numbers[~is_withdrawn]
        if (takes := sizes[numbers]).sum() > room:
            fits = np.zeros(len(numbers), np.bool_)
            for index, size in enumerate(takes.tolist()):
                if size <= room:
                    fits[index], room = True, room - size
            names += map(self._catalog.id_of, numbers[~fits].tolist())
            numbers = numbers[fits]
        return numbers, [Evict(server=server, content=name) for name in names]
