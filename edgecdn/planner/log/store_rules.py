"""Writes the rules that keep a cluster from storing what a log marks as uncacheable.

The log's cache may have refused those responses because of its own settings, which the origin's
headers do not show. Without a rule, the cluster might then store one viewer's private response.
"""

import glob
from urllib.parse import unquote

import numpy as np
import polars as pl

from cdn_core.scenario.cache_rules import CacheRule
from cdn_core.scenario.schema import Catalog
from cdn_core.traces.trace import UNCACHEABLE, Trace
from cdn_core.workload.log_keys import LogKeys

_FEWEST_REQUESTS = 5
"""A folder or a path gets a rule only if it has this many requests, and all are uncacheable."""
_MOST_RULES = 20
"""The limit on these rules. The folders and paths with the most bytes get one."""
_LONGEST_GLOB = 500


def store_rules(trace: Trace, catalog: Catalog) -> list[CacheRule]:
    """Return rules for the folders and paths that none of the catalog's own rules applies to."""
    if not (is_marked := trace.flagged(UNCACHEABLE)).any():
        return []
    keys, marked = LogKeys(catalog), trace.contents[is_marked]
    sent = None if trace.sent is None else trace.sent[is_marked]
    paths = keys.paths(pl.Series(trace.ids.tolist(), dtype=pl.String))
    contents = pl.DataFrame(
        {
            "path": paths,
            "requests": trace.counts(),
            "marked": np.bincount(marked, minlength=len(paths)),
            "sent": np.bincount(marked, sent, len(paths)),
        }
    ).filter(keys.rule_numbers(paths).is_null())
    contents = contents.with_columns(folder=pl.col("path").str.extract("^(/[^/]+/)"))
    folders = _uncacheable(contents, "folder")
    others = contents.filter(~pl.col("folder").is_in(folders["name"].to_list()).fill_null(False))
    found = pl.concat(
        [
            folders.with_columns(end=pl.lit("*")),
            _uncacheable(others, "path").with_columns(end=pl.lit("")),
        ]
    )
    heaviest = found.sort("sent", "name", descending=[True, False]).head(_MOST_RULES)
    globs = (glob.escape(unquote(name)) + end for name, _, end in heaviest.iter_rows())
    return [CacheRule(path=each, store=False) for each in globs if "://" not in each]


def _uncacheable(contents: pl.DataFrame, column: str) -> pl.DataFrame:
    totals = contents.group_by(name=column).agg(pl.col("requests", "marked", "sent").sum())
    return totals.filter(
        pl.col("requests") >= _FEWEST_REQUESTS,
        pl.col("requests") == pl.col("marked"),
        pl.col("name").str.len_bytes() <= _LONGEST_GLOB,
    ).select("name", "sent")
