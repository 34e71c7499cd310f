"""Reads the W3C extended log format, and Zeek's, in which a `#Fields` line names the columns."""

import itertools
import re
from collections.abc import Mapping, Sequence

import polars as pl

from cdn_core.scenario.log_options import LogOptions
from cdn_core.traces.block import Block, cells_at
from cdn_core.traces.durations import Timing
from cdn_core.traces.other_files import NotALogError
from cdn_core.traces.roles.assignment import assign_roles, by_role, describe
from cdn_core.traces.roles.guessing import Roles
from cdn_core.traces.roles.vendor_columns import VENDORS

FIELDS = r"(?i)^\"?#\s*fields[:\s,;|]"

_SPACED_CELL = r'"(?:[^"\\]|\\.|"")*"|\[[0-9][^\]]* [^\]]*\]|\S+'
_IIS = r"\"?#Software: (Microsoft|IIS)"
_ZEEK_KIND = r"#path\W(\w+)\W*"
_NEEDED = ("time", "id", "size", "method", "status")


class W3cLayout:
    """The layout of CloudFront's, IIS's and Zeek's logs. A later `#Fields` line may change it."""

    def __init__(self, sample: Sequence[str], options: LogOptions) -> None:
        self.columns: Mapping[str, str] = {}
        self._options, self._names = options, tuple[str, ...]()
        self._roles: dict[tuple[str, ...], Roles] = {}
        self.timing = Timing()
        kinds = [found[1] for line in sample if (found := re.fullmatch(_ZEEK_KIND, line))]
        if kinds and not kinds[0].startswith("http"):
            raise NotALogError(f"it is Zeek's {kinds[0]} log, and only its http log has requests")
        self.format = "zeek" if kinds else "cloudfront"
        is_iis = any(re.match(_IIS, line) for line in sample)
        self._vendor = VENDORS["IIS"] if is_iis else None

    def records(self, block: Block) -> pl.DataFrame:
        lines = block.lines
        starts, parts = lines.str.contains(FIELDS).arg_true().to_list(), []
        for start, end in itertools.pairwise(sorted({0, *starts, len(lines)})):
            if start in starts:
                names = re.sub(FIELDS, "", lines[start]).replace(
                    self._options.delimiter or " ", " "
                )
                self._names = tuple(re.findall(r'[^\s",;|]+', names.lower()))
            part = lines[start:end]
            if len(part := part.filter(~part.str.contains('^"?#'))):
                parts.append(self._parse(part))
        empty = pl.DataFrame(schema={"time": pl.String, "id": pl.String})
        return pl.concat([empty, *parts], how="diagonal_relaxed")

    def _parse(self, lines: pl.Series) -> pl.DataFrame:
        if not self._names:  # A title above the #Fields line.
            return pl.DataFrame({"time": [None] * len(lines)}, {"time": pl.String})
        delimiter = self._options.delimiter or _delimiter_of(lines.head(20), len(self._names))
        places = {name: i for i, name in enumerate(self._names)}
        if self._names not in self._roles:
            sample = (
                _cells(lines.head(200), delimiter, places).fill_null("").to_dict(as_series=False)
            )
            self._roles[self._names], timing = assign_roles(sample, self._options, self._vendor)
            self.timing = self.timing if timing == Timing() else timing
        roles = self._roles[self._names]
        self.columns = describe(roles)
        wanted = {name: places[name] for names in roles.values() for name in names}
        last = max((n for role in _NEEDED for n in roles.get(role, ())), key=places.__getitem__)
        texts = {name: pl.col(f"_{place}") for name, place in wanted.items()}
        return (
            _cells(lines, delimiter, {f"_{place}": place for place in wanted.values()})
            .select(*by_role(roles, texts), is_whole=texts[last].is_not_null())
            .with_columns(time=pl.when("is_whole").then("time"))
            .drop("is_whole")
        )


def _delimiter_of(lines: pl.Series, width: int) -> str:
    if lines.str.contains("\t").any():
        return "\t"
    for mark in "|;,":
        if (lines.str.count_matches(mark, literal=True) >= max(width - 1, 1)).all():
            is_spaced = (lines.str.count_matches(_SPACED_CELL) == width).all()
            return " " if is_spaced else mark
    return " "


def _cells(lines: pl.Series, delimiter: str, places: Mapping[str, int]) -> pl.DataFrame:
    if delimiter == " " and lines.str.contains(r'["\[\u00a0]|  ').any():
        rows = lines.str.extract_all(_SPACED_CELL)
        cells = pl.DataFrame({k: rows.list.get(i, null_on_oob=True) for k, i in places.items()})
    else:
        cells = cells_at(lines, delimiter, places)
    is_padded = lines.str.contains('[ "]').any()
    return cells.select(pl.all().str.strip_chars(' "')) if is_padded else cells
