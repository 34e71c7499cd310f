"""Finds a scenario's log, and maps the log's ids to the contents of a catalog."""

import functools
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from cdn_core.errors import InputError
from cdn_core.scenario.cluster import Cluster
from cdn_core.scenario.log_options import LogOptions
from cdn_core.scenario.schema import Catalog, Scenario
from cdn_core.scenario.zones import Zone
from cdn_core.traces.reading import read_logs
from cdn_core.traces.trace import Trace
from cdn_core.workload.directory import canonical_id
from cdn_core.workload.log_keys import LogKeys
from cdn_core.workload.log_ranges import with_ranges_placed
from cdn_core.workload.sizes import generated_sizes

_LONGEST_NAME = 1000
"""An id with more characters is served under its rank instead, to keep URLs within limits."""
_MISSING = -1


def trace_of(scenario: Scenario) -> Trace:
    """Read the scenario's log, or reuse the last reading if the files have not changed.

    A comparison asks for the same log many times, and standard input can be read only once.
    """
    paths, options, catalog = scenario.traffic.trace or (), scenario.traffic.log, scenario.catalog
    inputs = *paths, *(scenario.cluster.geo_database or ())
    files = (each for path in inputs for each in (path.rglob("*") if path.is_dir() else [path]))
    modified = tuple(path.stat().st_mtime_ns for path in files if path.is_file())
    keyed_by = Catalog(origin=catalog.origin, rules=catalog.rules) if catalog.has_keys else None
    as_read = options.model_copy(update={"versions": False, "unlocated": "start"})
    trace = _read_once(paths, as_read, keyed_by, _for_locating(scenario.cluster), modified)
    return with_ranges_placed(trace, options.unlocated, catalog.slice_bytes)


@functools.lru_cache(maxsize=2)
def _read_once(
    paths: tuple[Path, ...],
    options: LogOptions,
    keyed_by: Catalog | None,
    cluster: Cluster,
    modified: object,
) -> Trace:
    return read_logs(paths, options, LogKeys(keyed_by) if keyed_by else None, cluster)


def _for_locating(cluster: Cluster) -> Cluster:
    """Keep only what decides an address's zone, so that no other change has the log read again."""
    zones = tuple(
        Zone.model_construct(name=z.name, networks=z.networks, asns=z.asns, countries=z.countries)
        for z in cluster.zones
    )
    return Cluster.model_construct(zones=zones, geo_database=cluster.geo_database)


def content_sizes(scenario: Scenario, trace: Trace) -> NDArray[np.float64]:
    """Return the sizes of the contents that a live cluster generates for a log.

    The log's own sizes are used only if they affect the service times.
    """
    if scenario.cluster.fleet or scenario.traffic.service == "size":
        return logged_sizes(scenario, trace)
    return generated_sizes(scenario, len(trace.ids))


def logged_sizes(scenario: Scenario, trace: Trace) -> NDArray[np.float64]:
    """Return the log's sizes, with the median for unknown ones. If none is known, draw them."""
    known = trace.sizes > 0
    if not known.any():
        if scenario.traffic.service == "size" and not scenario.cluster.fleet:
            raise InputError('traffic.service = "size" needs sizes, and the log has none')
        return generated_sizes(scenario, len(trace.ids))
    return np.where(known, trace.sizes, np.ceil(np.median(trace.sizes[known])))


def content_names(trace: Trace) -> list[str]:
    """Return the ids under which a cluster serves the log's contents.

    An id that cannot be a URL's path, or that collides with another, becomes `~rank/N`.
    """
    names: dict[str, None] = {}
    for rank, logged in enumerate(trace.ids):
        name = canonical_id(unquote(logged)).lstrip("/")
        is_path = 0 < len(name) <= _LONGEST_NAME and not {".", ".."} & set(name.split("/"))
        if not (is_path and name.isprintable()) or name in names or name.startswith("~rank/"):
            name = f"~rank/{rank}"
        names[name] = None
    return list(names)


def onto_catalog(trace: Trace, catalog: Mapping[str, int]) -> Trace:
    """Renumber a log's contents as in `catalog`, and skip the requests for any others.

    Contents are matched by name. If the catalog's ids are mere numbers, they are matched by rank.

    A request keeps its bytes if its content has the size that the log shows. A log of ranges may
    show only a part of that size, so there it is enough that the content was matched by name and
    that the range begins within it. Any other request asks for the whole content.
    """
    numbers = {name: number for number, name in enumerate(catalog)}
    found = np.array([numbers.get(name, _MISSING) for name in content_names(trace)])
    is_by_name = True
    if _MISSING in found and any(name != str(number) for name, number in numbers.items()):
        found = np.where(found == _MISSING, _files_for(trace, numbers), found)
    elif _MISSING in found:
        if len(found) > len(numbers):
            raise InputError(
                f"the log has {len(found):,} contents, and the cluster only {len(numbers):,};"
                " start the cluster with --set traffic.trace=LOG"
            )
        found, is_by_name = np.arange(len(found)), False
    contents = found[trace.contents]
    kept = contents != _MISSING
    if not kept.any():
        raise InputError(
            f"no id in the log names a content of the catalog: {trace.ids[0]!r:.80} is not like"
            f" {next(iter(catalog))!r:.80}"
        )
    missing = {} if kept.all() else {"not in the catalog": int((~kept).sum())}
    sizes = np.fromiter(catalog.values(), np.float64, len(catalog))
    sent = offsets = None
    if trace.sent is not None:
        whole = sizes[contents[kept]].astype(np.uint64)
        is_as_logged = trace.sizes[trace.contents[kept]] == whole
        if trace.offsets is not None:
            is_within = trace.offsets[kept] < whole
            is_as_logged |= is_by_name & is_within
            offsets = trace.offsets[kept] * (is_as_logged & is_within)
        rest = whole if offsets is None else whole - offsets
        sent = np.where(is_as_logged, np.minimum(trace.sent[kept], rest), whole)
    return replace(
        trace.selected(kept),
        times=trace.times[kept] - trace.times[kept.argmax()],
        start=trace.start + float(trace.times[kept.argmax()]),
        contents=contents[kept].astype(np.uint32),
        sent=sent,
        offsets=offsets,
        ids=np.array(list(catalog), np.dtypes.StringDType()),
        sizes=sizes,
        skipped={**trace.skipped, **missing},
    )


def _files_for(trace: Trace, numbers: Mapping[str, int]) -> list[int]:
    """Match the log's URLs to the catalog's files, and return the number of each one's file.

    A URL may have a host and leading folders that the catalog's paths lack. The prefix that matches
    the most requests is removed from all of them.
    """
    matches = [_matches(logged, numbers) for logged in trace.ids]
    votes: Counter[str] = Counter()
    for count, by_folder in zip(trace.counts().tolist(), matches, strict=True):
        votes.update(dict.fromkeys(by_folder, count))
    folder = max(votes, key=votes.__getitem__, default="")
    return [by_folder.get(folder, _MISSING) for by_folder in matches]


def _matches(logged: str, numbers: Mapping[str, int]) -> dict[str, int]:
    """Return the file that a URL would name, for each prefix whose removal leaves a file's path."""
    path = re.sub(r"^(\w+://[^/]*)?/*|\?.*", "", logged)
    path += "index.html" if path.endswith("/") or not path else ""
    found = {}
    for parts in (canonical_id(spelling).split("/") for spelling in (path, unquote(path))):
        for depth in range(min(len(parts), 10)):
            if (rest := "/".join(parts[depth:])) in numbers:
                found["/".join(parts[:depth])] = numbers[rest]
    return found
