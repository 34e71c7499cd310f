"""Telling the engine the sizes of an origin's contents and slices, as they become known."""

from cdn_core.engine import Engine

_REVIEW_SHARE = 8
"""The typical size is worked out anew once one in so many of the known sizes is new."""


class Sizes:
    def __init__(self, engine: Engine, is_sized: bool) -> None:
        """Unless it `is_sized`, every content takes one slot."""
        self._engine, self._is_sized, self._column = engine, is_sized, engine.column("size")
        self._end = self._learnt = 0

    def define(self, number: int, size: int, known: int) -> None:
        """`known` is the number of rows in the table to which this one has been added."""
        if self._is_sized:
            self._engine.define(number, size)
            self._end, self._learnt = max(self._end, number + 1), self._learnt + 1
            if _REVIEW_SHARE * self._learnt >= known:
                self.review()

    def restore(self, number: int, size: int) -> None:
        """This is quicker than `define`. Call `review` after the last."""
        if self._is_sized:
            self._column[number], self._end = max(size, 1), max(self._end, number + 1)

    def review(self) -> None:
        self._learnt = 0
        self._engine.reconsider_sizes(self._end)
