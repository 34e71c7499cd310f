"""Longest-prefix matching, by one binary search.

Two networks are either disjoint or nested. So they cut the addresses into consecutive ranges, each
of which belongs to the innermost network around it, and only the starts of those ranges are kept.

A list of large integers is scattered in memory, so the search runs on an array of the starts as
floating-point numbers. The exact starts decide only among those that round to the address's value.
"""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterable

from cdn_core.scenario.networks import Network


class PrefixTable:
    def __init__(self, networks: Iterable[tuple[Network, int]], default: int) -> None:
        """`default` is the value of the addresses that none of the networks contains."""
        self._starts, self._values = [0], [default]
        around: list[tuple[int, int]] = []  # The ends and the values of the enclosing networks.

        def leave_until(address: float) -> None:
            while around and around[-1][0] <= address:
                self._begin(around.pop()[0], around[-1][1] if around else default)

        for (first, end), value in sorted(networks, key=lambda n: (n[0].first, -n[0].end)):
            leave_until(first)
            around.append((end, value))
            self._begin(first, value)
        leave_until(float("inf"))
        self._base = self._starts[min(1, len(self._starts) - 1)]
        self._rounded = array("d", (start - self._base for start in self._starts))

    def value_at(self, address: int) -> int:
        rounded, wanted = self._rounded, float(address - self._base)
        after = bisect_right(rounded, wanted)
        if rounded[after - 1] == wanted:
            after = bisect_right(self._starts, address, bisect_left(rounded, wanted), after)
        return self._values[after - 1]

    def ranges(self) -> Iterable[tuple[Network, int]]:
        """Yield the consecutive ranges but the last, which has the default, with their values."""
        return zip(map(Network, self._starts, self._starts[1:]), self._values, strict=False)

    def _begin(self, start: int, value: int) -> None:
        if self._starts[-1] == start:
            self._values[-1] = value
        else:
            self._starts.append(start)
            self._values.append(value)
