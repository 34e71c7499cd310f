"""Logs whose columns a `#Fields` line names."""

import itertools
import re
from collections.abc import Mapping

import polars as pl

from cdn_core.scenario.log_options import LogOptions
from cdn_core.traces.block import Block
from cdn_core.traces.columns import assign_roles
from cdn_core.traces.layouts import by_role, describe

FIELDS = r"(?i)^\"?#\s*fields:"


class Fielded:
    """CloudFront's standard log, and others in the W3C format. The fields may change midway."""

    format = "cloudfront"

    def __init__(self, options: LogOptions) -> None:
        self.columns: Mapping[str, str] = {}
        self._options, self._names = options, list[str]()

    def records(self, block: Block) -> pl.DataFrame:
        lines = block.lines
        starts, parts = lines.str.contains(FIELDS).arg_true().to_list(), []
        for start, end in itertools.pairwise(sorted({0, *starts, len(lines)})):
            if start in starts:
                self._names = re.findall(r'[^\s"]+', lines[start].partition(":")[2].lower())
            part = lines[start:end]
            if len(part := part.filter(~part.str.contains('^"?#'))):
                parts.append(self._parse(part))
        empty = pl.DataFrame(schema={"time": pl.String, "id": pl.String})
        return pl.concat([empty, *parts], how="diagonal_relaxed")

    def _parse(self, lines: pl.Series) -> pl.DataFrame:
        if not self._names:  # A title above the #Fields line.
            return pl.DataFrame({"time": [None] * len(lines)}, {"time": pl.String})
        delimiter = "\t" if lines.head(20).str.contains("\t").any() else " "
        rows = [line.split(delimiter) for line in lines.head(20)]
        names = {name: i for i, name in enumerate(self._names)}
        roles = {role: cells for role, cells in _W3C.items() if set(cells) <= set(names)}
        chosen = any(getattr(self._options, f"{role}_column") for role in _W3C)
        if chosen or not {"time", "id"} <= set(roles):
            sample = {name: [row[i] for row in rows if i < len(row)] for name, i in names.items()}
            roles = assign_roles(sample, self._options)
        self.columns = describe(roles)
        row = pl.col("cells")
        texts = {
            name: row.list.get(i, null_on_oob=True).str.strip_chars() for name, i in names.items()
        }
        columns = by_role(roles, texts)
        if "time-taken" in names and delimiter == "\t":  # IIS, with spaces, counts milliseconds.
            columns.append(texts["time-taken"].cast(pl.Float64, strict=False).alias("taken"))
        query = texts.get("cs-uri-query", pl.lit("-")) if self._options.keep_query else pl.lit("-")
        last = max(names[name] for cells in roles.values() for name in cells)
        return (
            pl.LazyFrame({"line": lines})
            .select(cells=pl.col("line").str.split(delimiter))
            .select(*columns, query=query, is_whole=row.list.len() > last)
            .with_columns(
                time=pl.when("is_whole").then("time"),
                id=pl.when(query="-").then("id").otherwise(pl.format("{}?{}", "id", "query")),
            )
            .drop("is_whole", "query")
            .collect()
        )


_W3C = {
    "time": ["date", "time"],
    "id": ["cs-uri-stem"],
    "size": ["sc-bytes"],
    "method": ["cs-method"],
    "status": ["sc-status"],
}
