"""The operator's rules, which tell the cache what the origin's header fields do not."""

import dataclasses
import fnmatch
import functools
import hashlib
import re
from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import unquote, unquote_plus

from cdn_core.http_caching.cache_keys import cache_key, checked_target


@dataclasses.dataclass(frozen=True)
class Rule:
    """One of `catalog.rules`, whose keys the scenario describes. The defaults change nothing."""

    path: str = "*"
    query: tuple[str, ...] | None = None
    """The parameters that are part of the key, or None for the whole query."""
    ignores_cookies: bool = False
    check_each: bool = False
    max_age: float | None = None
    stale: float | None = None
    store: bool | None = None
    writes: bool = False

    @functools.cached_property
    def mark(self) -> str:
        """A name for what this rule does to a stored response. It is empty if that is nothing.

        A response that was stored under another mark is revalidated before it is used.
        """
        effects = self.ignores_cookies, self.check_each, self.max_age, self.stale, self.store
        if effects == (False, False, None, None, None):
            return ""
        return hashlib.sha256(repr(effects).encode()).hexdigest()[:6]

    def keyed_query(self, query: str) -> str:
        """The part of a query that is in the key. Chosen parameters are put in order of name."""
        if self.query is None:
            return query
        kept = (each for each in query.split("&") if not _names(each).isdisjoint(self.query))
        return "&".join(sorted(kept, key=lambda each: unquote_plus(each.partition("=")[0])))


NO_RULE = Rule()


class Keyed(NamedTuple):
    key: str
    spelled: str
    """The path and the whole query, as the origin is to get them."""
    rule: Rule


class Rules:
    def __init__(self, rules: Sequence[Rule]) -> None:
        self._rules = [(re.compile(fnmatch.translate(rule.path)).match, rule) for rule in rules]
        self.keyed = functools.lru_cache(maxsize=4096)(self._keyed)

    def allow_writes(self, target: str) -> bool:
        return any(rule.writes for _, rule in self._rules) and self.keyed(target).rule.writes

    def matching(self, path: str) -> Rule:
        """Return the first rule that matches a path below the origin's prefix."""
        if not self._rules:
            return NO_RULE
        plain = re.sub("/+", "/", "/" + unquote(path))
        return next((each for matches, each in self._rules if matches(plain)), NO_RULE)

    def _keyed(self, target: str) -> Keyed:
        """Apply the first rule that matches what follows `/content/`. Raises HttpError."""
        path, query = checked_target(target)
        rule = self.matching(path)
        spelled = f"{path}?{query}" if query else path
        return Keyed(cache_key(path, rule.keyed_query(query)), spelled, rule)


def _names(parameter: str) -> set[str]:
    """Some origins also split a query at semicolons, so `x=1;v=2` may set `v`."""
    return {unquote_plus(each.partition("=")[0]) for each in parameter.split(";")}
