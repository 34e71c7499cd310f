"""Reads a plan's log, keyed by the user's rules and by those that the log itself calls for.

The first reading drops the queries and surveys them. Only if the rules then keep some query is the
log read again. A pipe can be read only once, so its rules come from its first block with queries.
"""

from dataclasses import dataclass

import polars as pl

from cdn_core.scenario.cache_rules import MAX_RULES, CacheRule
from cdn_core.scenario.schema import Catalog, Scenario
from cdn_core.traces.reading import read_logs
from cdn_core.traces.trace import Trace
from cdn_core.workload.log_keys import LogKeys
from edgecdn.planner.log.query_rules import QueryRule, query_rules
from edgecdn.planner.log.query_survey import QuerySurvey
from edgecdn.planner.log.store_rules import store_rules


@dataclass(frozen=True)
class KeyedLog:
    trace: Trace
    """The requests as they were logged, for contents that are named by their cache keys."""
    own_rules: tuple[CacheRule, ...]
    store_rules: list[CacheRule]
    query_rules: list[QueryRule]
    has_queries: bool
    """Whether any request has a query that none of the user's own rules applies to."""

    @property
    def rules(self) -> tuple[CacheRule, ...]:
        found = *self.store_rules, *(each.rule for each in self.query_rules)
        return (*self.own_rules, *found)[:MAX_RULES]


def is_piped(scenario: Scenario) -> bool:
    paths = scenario.traffic.trace or ()
    return any(str(path) == "-" or path.is_fifo() or path.is_char_device() for path in paths)


def read_log(scenario: Scenario) -> KeyedLog:
    catalog, paths, options = scenario.catalog, scenario.traffic.trace or (), scenario.traffic.log
    if options.keep_query:
        trace = read_logs(paths, options, LogKeys(catalog))
        return KeyedLog(trace, catalog.rules, store_rules(trace, catalog), [], True)
    survey = _EarlySurvey(catalog) if is_piped(scenario) else QuerySurvey(catalog)
    trace = read_logs(paths, options, survey)
    found = store_rules(trace, catalog), _query_rules(survey, catalog), not survey.sample.is_empty()
    keys = _keys(catalog, KeyedLog(trace, catalog.rules, *found).rules)
    if not (is_piped(scenario) or _drops_all(keys, survey.paths)):
        del trace, survey  # Two readings of a long log might not fit in memory together.
        trace = read_logs(paths, options, keys)
    return KeyedLog(trace, catalog.rules, *found)


class _EarlySurvey(QuerySurvey):
    """Surveys the first block that has queries, and keys the whole log by the rules for that."""

    def __init__(self, catalog: Catalog) -> None:
        super().__init__(catalog)
        self._catalog = catalog
        self._settled: LogKeys | None = None

    def __call__(self, requests: pl.DataFrame) -> pl.Series:
        if self._settled is None:
            ids = super().__call__(requests)
            if self.sample.is_empty():
                return ids
            found = (each.rule for each in _query_rules(self, self._catalog))
            self._settled = _keys(self._catalog, (*self._catalog.rules, *found))
        return self._settled(requests)


def _query_rules(survey: QuerySurvey, catalog: Catalog) -> list[QueryRule]:
    can_check = not (catalog.origin or "").startswith("s3:")
    return [] if survey.sample.is_empty() else query_rules(survey.sample, can_check)


def _keys(catalog: Catalog, rules: tuple[CacheRule, ...]) -> LogKeys:
    return LogKeys(catalog.model_copy(update={"rules": rules}))


def _drops_all(keys: LogKeys, paths: pl.Series) -> bool:
    numbers = keys.rule_numbers(paths).unique()
    return all(number is not None and keys.rules[number].query == () for number in numbers)
