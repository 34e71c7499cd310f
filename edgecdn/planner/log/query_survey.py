"""Keeps a sample of a log's queries while the log is read without them.

Queries may be all different, as signatures are, and then would not fit in memory.
"""

import numpy as np
import polars as pl

from cdn_core.scenario.schema import Catalog
from cdn_core.traces.trace import NOT_WHOLE
from cdn_core.workload.log_keys import LogKeys, with_queries

_SAMPLED_REQUESTS = 100_000
"""The least size of a long log's sample. A larger one finds rarer parameters, but more slowly."""


class QuerySurvey:
    """Names a log's requests by the catalog's rules, and drops the queries that none matches."""

    def __init__(self, catalog: Catalog) -> None:
        self._keys, self._rng = LogKeys(catalog), np.random.default_rng(0)
        self._sample, self._paths = pl.DataFrame(), list[pl.Series]()
        self._threshold, self._requests, self._bytes = np.inf, 0, 0.0

    @property
    def sample(self) -> pl.DataFrame:
        """Some of the requests whose queries were dropped, in order of time. Large responses are
        more likely to be among them, because they decide the plan. Each stands for a
        `share_of_requests` and a `share_of_bytes` of the whole log.
        """
        if self._sample.is_empty():
            return self._sample
        chance = (self._threshold * (pl.col("sent") + 1).sqrt()).clip(upper_bound=1)
        return self._sample.sort("time", "priority").with_columns(
            share_of_requests=1 / chance / self._requests,
            share_of_bytes=pl.col("sent") / chance / max(self._bytes, 1),
        )

    @property
    def paths(self) -> pl.Series:
        """Every path whose query was dropped."""
        return pl.concat([pl.Series(dtype=pl.String), *self._paths]).unique()

    def __call__(self, requests: pl.DataFrame) -> pl.Series:
        ids = self._keys(requests)
        self._requests += len(requests)
        self._bytes += float(requests["size"].sum())
        if (queried := with_queries(ids)).is_empty():
            return ids
        queried = queried.with_columns(path=self._keys.paths(queried["bare"]))
        queried = queried.filter(self._keys.rule_numbers(queried["path"]).is_null())
        self._paths.append(queried["path"].unique())
        if len(self._paths) > 20:
            self._paths = [self.paths]
        self._add_to_sample(queried, requests)
        return ids.clone().scatter(queried["row"], queried["bare"])

    def _add_to_sample(self, queried: pl.DataFrame, requests: pl.DataFrame) -> None:
        stated = pl.col("stated") if "stated" in requests else pl.lit(0)
        whole = pl.when(pl.col("flags") & NOT_WHOLE == 0).then("size").otherwise(0)
        facts = requests.select(
            time=pl.coalesce("dmy", "mdy"),
            sent="size",
            size=pl.when(stated > 0).then(stated).otherwise(whole),
        ).cast(pl.Float64)
        facts = facts[queried["row"]]
        priority = self._rng.random(len(facts)) / np.sqrt(facts["sent"].to_numpy() + 1)
        new = facts.hstack(queried.select("path", "query")).with_columns(priority=priority)
        new = new.filter(pl.col("priority") < self._threshold)
        # A filtered text keeps its whole block alive, unless it is copied.
        new = new.with_columns(pl.col("path", "query") + "")
        self._sample = new if self._sample.is_empty() else pl.concat([self._sample, new])
        if len(self._sample) > 1.5 * _SAMPLED_REQUESTS:
            self._sample = self._sample.sort("priority").head(_SAMPLED_REQUESTS)
            self._threshold = self._sample["priority"][-1]
