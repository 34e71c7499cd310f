"""Names each request of a log by the key under which a cluster would store its content.

A log has millions of requests, so the usual paths and queries are keyed with Polars. What needs
decoding, and any glob with more than `*`, is left to the code that the live cluster uses.
"""

from collections.abc import Sequence
from dataclasses import replace
from urllib.parse import urlsplit

import numpy as np
import polars as pl

from cdn_core.http_caching.rules import Rule, Rules
from cdn_core.scenario.schema import Catalog
from cdn_core.traces.filtering import without_query
from cdn_core.traces.trace import Trace

_BEFORE_THE_PATH = r"^\w+://[^/?]*"
_ODD_PATH = r"%|//"
_NEEDS_DECODING = r";|(?:^|&)[^=&]*[%+]"


class LogKeys:
    """The rules of a catalog, applied to the ids in a log."""

    def __init__(self, catalog: Catalog) -> None:
        self.rules: Sequence[Rule] = [each.rule for each in catalog.rules]
        self._matching = Rules(self.rules).matching
        self._prefix = urlsplit(catalog.origin or "").path.removesuffix("/") + "/"
        self._numbers = {id(rule): number for number, rule in enumerate(self.rules)}
        self._known: dict[str, int | None] = {}

    def paths(self, ids: pl.Series) -> pl.Series:
        """Return the path that each id has below the origin's prefix, with a leading slash."""
        path = without_query(pl.col("id")).str.replace(_BEFORE_THE_PATH, "")
        below = "/" + path.str.strip_prefix(self._prefix).str.strip_prefix("/")
        return pl.DataFrame({"id": ids}).select(below).to_series()

    def rule_numbers(self, paths: pl.Series) -> pl.Series:
        """Return the index in `rules` of each path's rule, or null where no rule matches."""
        if not self.rules:
            return pl.repeat(None, len(paths), dtype=pl.Int32, eager=True)
        globs = [rule.path for rule in self.rules]
        patterns = (".*".join(map(pl.escape_regex, each.split("*"))) for each in globs)
        numbers = pl.coalesce(
            pl.when(pl.first().str.contains(f"^(?s){pattern}$")).then(pl.lit(number, pl.Int32))
            for number, pattern in enumerate(patterns)
        )
        found = paths.to_frame().select(numbers).to_series()
        is_odd = paths.str.contains(_ODD_PATH) | any("?" in each or "[" in each for each in globs)
        if len(rows := is_odd.arg_true()):
            exact = [self._number_of(path) for path in paths.gather(rows).to_list()]
            found = found.scatter(rows, pl.Series(exact, dtype=pl.Int32))
        return found

    def __call__(self, requests: pl.DataFrame) -> pl.Series:
        """Return the key of each request. A query that no rule matches is kept."""
        ids = requests["id"]
        if not self.rules or (queried := with_queries(ids)).is_empty():
            return ids
        queried = queried.with_columns(rule=self.rule_numbers(self.paths(queried["bare"])))
        for (number,), part in queried.drop_nulls("rule").group_by("rule"):
            if (rule := self.rules[number]).query is not None:
                query = _keyed_queries(part["query"], rule)
                keys = part["bare"] + ("?" + query).set(query == "", "")
                ids = ids.clone().scatter(part["row"], keys)
        return ids

    def _number_of(self, path: str) -> int | None:
        if path not in self._known:
            self._known[path] = self._numbers.get(id(self._matching(path)))
        return self._known[path]


def with_queries(ids: pl.Series) -> pl.DataFrame:
    """Return the `row` of each id that has a query, the `bare` id without it, and the `query`."""
    name, bare = pl.col("id"), pl.col("bare")
    return (
        pl.DataFrame({"id": ids})
        .with_row_index("row")
        .filter(name.str.contains("?", literal=True))
        .with_columns(bare=without_query(name))
        .filter(bare != name)
        .select("row", "bare", query=name.str.splitn("?", 2).struct[1].fill_null(""))
    )


def merged(trace: Trace, names: pl.Series) -> Trace:
    """Return the trace with one content for all the contents that have the same one of `names`."""
    distinct = names.unique().sort()
    numbers = (names.rank("dense") - 1).to_numpy().astype(np.uint32)
    sizes = np.zeros(len(distinct))
    np.maximum.at(sizes, numbers, trace.sizes)
    ids = np.array(distinct.to_list(), np.dtypes.StringDType())
    return replace(trace, contents=numbers[trace.contents], ids=ids, sizes=sizes)


def _keyed_queries(queries: pl.Series, rule: Rule) -> pl.Series:
    if not rule.query:
        return pl.repeat("", len(queries), eager=True)
    query = pl.col("query")
    found = (
        query.str.extract_all(f"&{pl.escape_regex(name)}(?:=[^&]*)?&").list.join("")
        for name in sorted({*rule.query})
    )
    # Doubled separators give each parameter its own on both sides, so that matches cannot overlap.
    padded = pl.DataFrame({"query": "&" + queries.str.replace_all("&", "&&", literal=True) + "&"})
    joined = pl.concat_str(found).str.replace_all("&&", "&", literal=True).str.strip_chars("&")
    keyed = padded.select(joined).to_series()
    if len(odd := queries.str.contains(_NEEDS_DECODING).arg_true()):
        keyed = keyed.scatter(odd, [rule.keyed_query(each) for each in queries.gather(odd)])
    return keyed
