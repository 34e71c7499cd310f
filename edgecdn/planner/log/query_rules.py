"""Writes the rules that leave idle query parameters out of a cluster's cache keys.

The requests are grouped by globs. A program whose parameters matter gets a glob of its own. Files
are grouped by their first folder and their extension, and rare folders and extensions are pooled.
The groups are taken from the narrowest to the widest, which is the order in which rules apply.
"""

import fnmatch
import glob
from typing import NamedTuple
from urllib.parse import unquote

import polars as pl

from cdn_core.scenario.cache_rules import CacheRule
from edgecdn.planner.log.parameters import Parameters, Verdict

_PROGRAMS = ("php", "asp", "aspx", "ashx", "axd", "jsp", "cgi", "pl", "py", "do", "action", "cfm")
"""The extensions of the usual programs on web servers."""
_EXTENSION = r"\.([A-Za-z0-9]{1,8})$"
_MOST_GROUPS = 30
"""The most programs, folders or extensions that get a glob of their own. More fit the log better,
and make a scenario that is harder to read.
"""
_FEWEST_REQUESTS = 5
"""A program, a folder or an extension with fewer requests is pooled with others."""
_MANY_PATHS = 10
"""So many paths without an extension are files, like the digests in a registry, and no programs."""
_LONGEST_GLOB = 500


class QueryRule(NamedTuple):
    rule: CacheRule
    verdict: Verdict


def query_rules(requests: pl.DataFrame, can_check: bool) -> list[QueryRule]:
    """Return the rules for these requests, which are as `Parameters` takes them.

    `can_check` says whether the origin can authorise each request.
    """
    paths = requests["path"].unique()
    plain = pl.Series([unquote(path) for path in paths], dtype=pl.String)
    path = pl.col("path").replace_strict(paths, plain).str.replace_all("/+", "/")
    requests = requests.with_columns(path).with_columns(
        folder=pl.col("path").str.extract("^(/[^/]+)/").fill_null(""),
        extension=pl.col("path").str.extract(_EXTENSION).fill_null(""),
    )
    found: list[tuple[QueryRule, bool, list[str]]] = []
    for pattern in [*_program_globs(requests), *_file_globs(requests)]:
        matching = fnmatch.filter(requests["path"].unique().to_list(), pattern)
        is_matched = requests["path"].is_in(matching)
        group, requests = requests.filter(is_matched), requests.filter(~is_matched)
        if not group.is_empty():
            parameters = Parameters(group)
            verdict = parameters.verdict(_are_files(group))
            rule = QueryRule(_rule(pattern, verdict, can_check), verdict)
            found.append((rule, bool(parameters.that_matter), matching))
    rules: list[QueryRule] = []
    # A rule that keeps the query is worth writing if it is a finding, or overrides a later rule.
    for rule, is_finding, matching in reversed(found):
        later = (each.rule.path for each in rules if each.verdict.idle)
        if rule.verdict.idle or is_finding or any(fnmatch.filter(matching, each) for each in later):
            rules.insert(0, rule)
    return rules


def _rule(pattern: str, verdict: Verdict, can_check: bool) -> CacheRule:
    if not verdict.idle:
        return CacheRule(path=pattern, query="keep")
    checks = {"check_each": True} if verdict.is_signed and can_check else {}
    return CacheRule.model_validate({"path": pattern, "query": verdict.kept or "ignore", **checks})


def _program_globs(requests: pl.DataFrame) -> list[str]:
    """Return a glob for each path that may be a program's, and whose parameters matter."""
    programs = requests.filter(pl.col("extension").str.to_lowercase().is_in(["", *_PROGRAMS]))
    return [
        glob.escape(path)
        for path in _heaviest(programs, "path")
        if Parameters(programs.filter(path=path)).that_matter
    ]


def _file_globs(requests: pl.DataFrame) -> list[str]:
    globs = []
    for folder in [*_heaviest(requests, "folder"), ""]:
        within, start = requests.filter(folder=folder) if folder else requests, glob.escape(folder)
        globs += [f"{start}/*.{extension}" for extension in _heaviest(within, "extension")]
        globs.append(f"{start}/*")
    return globs


def _heaviest(requests: pl.DataFrame, column: str) -> list[str]:
    """Return the values of a column that have the most bytes, if they have enough requests."""
    totals = requests.group_by(column).agg(pl.len(), pl.col("sent").sum())
    fits = pl.col(column).str.len_bytes().is_between(1, _LONGEST_GLOB)
    totals = totals.filter(pl.col("len") >= _FEWEST_REQUESTS, fits)
    ranked = totals.sort("sent", "len", column, descending=[True, True, False])
    return [name for name in ranked[column].head(_MOST_GROUPS) if "://" not in name]


def _are_files(group: pl.DataFrame) -> bool:
    extensions = group["extension"].str.to_lowercase()
    if extensions.is_in(_PROGRAMS).any():
        return False
    return (extensions != "").all() or group["path"].n_unique() >= _MANY_PATHS
