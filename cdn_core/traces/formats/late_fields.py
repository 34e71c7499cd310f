"""Finds a duration or a cache status that the first lines of a Common Log Format file lack.

An operator may add a field in the middle of a day, and a field may be a dash for a long while. So a
few lines of every block are looked at, and the detection is repeated if they fill a new field.
"""

import contextlib
import re
from collections import Counter
from collections.abc import Sequence

import polars as pl

from cdn_core.errors import InputError
from cdn_core.scenario.log_options import LogOptions
from cdn_core.traces.block import Block
from cdn_core.traces.durations import Timing
from cdn_core.traces.formats.common_log import FIELD, detect_common_log
from cdn_core.traces.formats.layout import LayoutWrapper, RegexLayout

_SAMPLE_LINES = 64
"""The lines of a block that are looked at. More find a rarer field, and slow every block."""
_FEWEST_LINES = 3
"""A field that fewer of them fill may be a stray."""
_EMPTY = re.compile(r'(?:[\w-]+=)?"?-?"?')
_KINDS = ({"duration", "other_time"}, {"cache_status"})
"""A layout needs one role of each kind."""


class WithLateFields(LayoutWrapper):
    """A layout that reads what `layout` reads, which was detected from the lines in `sample`."""

    inner: RegexLayout

    def __init__(self, layout: RegexLayout, sample: Sequence[str], options: LogOptions) -> None:
        super().__init__(layout)
        self._options = options
        self._judged = {place for line in sample for place in _filled(_fields_of(line))}

    def records(self, block: Block) -> pl.DataFrame:
        if missing := {r for kind in _KINDS if kind.isdisjoint(self.inner.added) for r in kind}:
            self._look_for(missing, block.sample(_SAMPLE_LINES))
        return self.inner.records(block)

    def _look_for(self, roles: set[str], lines: Sequence[str]) -> None:
        rows = [_fields_of(line) for line in lines]
        counts = Counter(place for row in rows for place in _filled(row))
        filled = {place for place, count in counts.items() if count >= _FEWEST_LINES}
        if not (new := filled - self._judged):
            return
        self._judged |= new
        wide = [line for line, row in zip(lines, rows, strict=True) if len(row) > max(new)]
        with contextlib.suppress(InputError):
            if later := detect_common_log(wide, self._options):
                self._adopt(later, roles)

    def _adopt(self, later: RegexLayout, roles: set[str]) -> None:
        own, found = self.inner, [role for role in later.added if role in roles]
        own.added = {**own.added, **{role: later.added[role] for role in found}}
        own.columns = {**own.columns, **{role: later.columns[role] for role in found}}
        if "duration" in roles and later.timing != Timing():
            own.timing = later.timing


def _fields_of(line: str) -> list[str]:
    """Return the fields from the first quote on, since the clients before it may be a list."""
    return re.findall(FIELD, line[max(line.find('"'), 0) :][:4000])


def _filled(fields: Sequence[str]) -> list[int]:
    return [place for place, field in enumerate(fields) if not _EMPTY.fullmatch(field)]
