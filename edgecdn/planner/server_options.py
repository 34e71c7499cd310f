"""Loads the classes of servers that a plan may choose from, and the scenario in which they run.

A plan uses only some keys of the user's scenario, because the log supplies the traffic and the
search supplies the numbers of servers. A note names any key that is left out.
"""

import math
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cdn_core.errors import InputError
from cdn_core.scenario.cluster import MAX_STREAMS, ServerClass
from cdn_core.scenario.file import from_table, load_scenario, read_table
from cdn_core.scenario.origin import with_usual_policy
from cdn_core.scenario.schema import DEFAULT_SLICE_SIZE, Catalog, Provenance, Scenario, Traffic
from cdn_core.scenario.section import normalised_key
from cdn_core.scenario.units import spell_size
from cdn_core.scenario.unused_keys import notes_on, value_of
from edgecdn.studies.arguments import ScenarioLike

ServerCounts = tuple[int, ...]
"""A fleet, given as the number of online servers in each class."""

_TYPICAL = Path(__file__).with_name("typical.toml")
_KEYS_USED = {
    "cluster": {"fleet", "copy_time", "churn", "zones", "cross_zone_cost", "geo_database"},
    "catalog": set(Catalog.model_fields) - {"contents", "directory"},
    "traffic": {"trace", "log", "stream_rate", "growth"},
    "policy": True,
    "seed": True,
}
"""The keys that a plan takes from each table of the user's scenario. True stands for all of them.
"""
_KEYS_FIXED = {"traffic.replay": "real-time", "policy.placement": "empty"}
"""The keys that a plan sets itself."""
_LOG_DEFAULTS = {"versions": True, "unlocated": "sequential"}
"""How a plan reads its log, unless the user says otherwise."""


@dataclass(frozen=True)
class ServerOptions:
    scenario: Scenario
    """A scenario with these classes, which replays the log in real time on servers that start
    empty.
    """
    is_typical: bool
    """Whether the classes are the built-in typical ones, because the user gave none."""
    notes: list[str]
    stream_rate: int | None
    """The rate that the user's scenario gives. `scenario` has a lower one if it is too high for a
    class.
    """
    has_policy: bool
    """Whether the user has chosen the policy."""

    @property
    def classes(self) -> tuple[ServerClass, ...]:
        return self.scenario.cluster.fleet or ()


def load_server_options(
    source: ScenarioLike | None,
    overrides: Mapping[str, Any],
    logs: Mapping[str, Any],
    viewer_rate: int | None = None,
) -> ServerOptions:
    """Load the user's scenario, if there is one, and reduce it to the keys that a plan uses.

    `logs` has the keys that name the log and say how to read it. They override everything else.
    """
    table, keys = _table_of(source), {normalised_key(key) for key in overrides}
    cluster = table.setdefault("cluster", {})
    if not isinstance(cluster, dict) or {"servers", "slots"} & {*cluster}:
        raise InputError(
            "a plan needs classes of servers with bytes and prices; describe them with"
            " [[cluster.fleet]] instead of cluster.servers and cluster.slots"
        )
    is_typical = "fleet" not in cluster and keys.isdisjoint(("cluster", "cluster.fleet"))
    if is_typical:
        cluster |= read_table(_TYPICAL)["cluster"]
    has_counts = _fill_in_counts(cluster.get("fleet"))
    stream_rate = _stream_rate(table, overrides)
    bearable = min(filter(None, (viewer_rate, stream_rate, Traffic().stream_rate)))
    overrides = {k: v for k, v in overrides.items() if normalised_key(k) != "traffic.stream_rate"}
    overrides |= {"traffic.stream_rate": bearable}
    has_policy = _names_a_policy(table, keys)
    given = from_table(with_usual_policy(table, keys), overrides, Provenance())

    taken = given.model_dump(include=_KEYS_USED, exclude_unset=True, exclude_none=True)  # type: ignore[arg-type]
    taken["catalog"] = {"slice_size": DEFAULT_SLICE_SIZE, **taken.get("catalog", {})}
    taken["traffic"]["log"] = _LOG_DEFAULTS | taken["traffic"].get("log", {})
    scenario = from_table(taken, {**_KEYS_FIXED, **logs}, Provenance())
    _check(scenario)
    notes = [*given.provenance.notes, *notes_on(scenario), *_left_out(given, scenario)]
    if has_counts or any(key.endswith(".count") for key in keys):
        notes.append("The scenario's counts were tried as one candidate. They are not limits.")
    if given.catalog.origin != scenario.catalog.origin:
        notes.append(
            "The plan's scenario names the origin without its password. Add that to run it."
        )
    return ServerOptions(scenario, is_typical, list(dict.fromkeys(notes)), stream_rate, has_policy)


def at_rate(scenario: Scenario, stream_rate: int) -> Scenario:
    """Return the scenario at this stream rate, without the classes whose upload is lower."""
    fleet = [
        each.model_dump(exclude_none=True)
        for each in scenario.cluster.fleet or ()
        if (each.upload or math.inf) >= stream_rate
    ]
    if not fleet:
        raise InputError(
            f"no class of servers can send a viewer {spell_size(8 * stream_rate, 'bit/s')}; lower"
            " viewer_rate (--viewer-rate) or traffic.stream_rate, or add a class with more upload"
        )
    for each in fleet:
        if each.get("upload", 0) // stream_rate > MAX_STREAMS:
            raise InputError(
                f"at {spell_size(8 * stream_rate, 'bit/s')} for each viewer, one {each['name']!r}"
                f" has over {MAX_STREAMS:,} streams; raise viewer_rate (--viewer-rate)"
            )
    _fill_in_counts(fleet)
    return changed(scenario, {"cluster.fleet": fleet, "traffic.stream_rate": stream_rate})


def changed(scenario: Scenario, changes: Mapping[str, Any]) -> Scenario:
    """Return the scenario with these overrides. It remembers which other keys the user has set."""
    table = scenario.model_dump(exclude_unset=True, exclude_none=True)
    return from_table(table, changes, Provenance())


def fastest_upload(scenario: Scenario) -> float:
    """Return the highest stream rate that some class can send at."""
    return max(each.upload or math.inf for each in scenario.cluster.fleet or ())


def with_counts(scenario: Scenario, counts: ServerCounts) -> Scenario:
    """Return the scenario with these numbers of servers in its classes."""
    fleet = [
        each if each.count == count else each.model_copy(update={"count": count})
        for each, count in zip(scenario.cluster.fleet or (), counts, strict=True)
    ]
    return with_fleet(scenario, fleet)


def with_fleet(scenario: Scenario, fleet: Sequence[ServerClass]) -> Scenario:
    """Return the scenario with these classes, without checking all the zones' networks again."""
    cluster = scenario.cluster.model_copy(update={"fleet": tuple(fleet)})
    object.__setattr__(cluster, "servers", sum(each.count for each in fleet))  # As Cluster does.
    return scenario.model_copy(update={"cluster": cluster})


def _table_of(source: ScenarioLike | None) -> dict[str, Any]:
    if source is None:
        return {}
    if isinstance(source, str | Path):
        return read_table(source)
    scenario = load_scenario(source)
    table = scenario.model_dump(mode="json", exclude_defaults=True, exclude_none=True)
    return table | {"policy": scenario.policy.model_dump(exclude_unset=True, exclude_none=True)}


def _stream_rate(table: Mapping[str, Any], overrides: Mapping[str, Any]) -> int | None:
    """Return the user's stream rate. It is read apart, since it may be too high for a class."""
    changes = {normalised_key(key): value for key, value in overrides.items()}
    traffic = changes.get("traffic", table.get("traffic"))
    own = traffic.get("stream_rate") if isinstance(traffic, dict) else None
    if (given := changes.get("traffic.stream_rate", own)) is None:
        return None
    return from_table({}, {"traffic.stream_rate": given}, Provenance()).traffic.stream_rate


def _names_a_policy(table: Mapping[str, Any], keys: Set[str]) -> bool:
    own = table.get("policy")
    named = {f"policy.{key}" for key in own} if isinstance(own, dict) else set()
    return any(key.startswith("policy") for key in {*named, *keys} - {"policy.placement"})


def _fill_in_counts(classes: Any) -> bool:
    """Add the counts that a valid fleet needs, and return whether the user had given any."""
    tables = [c for c in classes if isinstance(c, dict)] if isinstance(classes, list) else []
    has_counts = any([each.setdefault("count", 0) for each in tables])  # noqa: C419
    if tables and not has_counts:
        tables[0]["count"] = 1
    return has_counts


def _check(scenario: Scenario) -> None:
    if not scenario.traffic.trace:
        raise InputError("a plan needs an access log")
    if not scenario.cluster.fleet:
        raise InputError("a plan needs classes of servers; describe them with [[cluster.fleet]]")
    for each in scenario.cluster.fleet:
        if each.price is None:
            raise InputError(
                f"the class {each.name!r} has no price; give it one for a server and a month,"
                " like price = 3.0"
            )
    if scenario.policy.eviction == "none" and not scenario.policy.file:
        raise InputError(
            "a plan's servers start empty, and a static policy never fills them; leave out"
            " policy.eviction, or choose another"
        )


def _left_out(given: Scenario, scenario: Scenario) -> Iterator[str]:
    """Yield a note that names the user's keys which a plan ignores, if there are any."""
    tables = given.model_dump(exclude_unset=True, exclude_none=True, exclude={"seed"})
    unused = [
        f"{section}.{name}"
        for section, table in tables.items()
        for name in table
        if isinstance(taken := _KEYS_USED[section], set) and name not in taken
    ]
    unused += ["traffic.trace"] * (given.traffic.trace not in (None, scenario.traffic.trace))
    unused += ["policy.placement"]
    if keys := [key for key in unused if value_of(given, key) != _KEYS_FIXED.get(key)]:
        yield (
            "A plan replays its log at the log's own pace, on servers that start empty, so it"
            f" leaves out the scenario's {', '.join(keys)}."
        )
