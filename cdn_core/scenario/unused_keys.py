"""Finds the keys that a scenario sets to no effect, so that the user can be told.

Many keys matter only under some policy or some kind of traffic. `NEEDS` lists those conditions,
each with the words that describe it in a note.
"""

from collections.abc import Callable, Iterator
from typing import Any

from cdn_core.scenario.policy import PAPER_RULES, WITH_VIRTUAL_LOSSES
from cdn_core.scenario.schema import Scenario
from cdn_core.scenario.section import index_by_name
from cdn_core.scenario.zones import Zone

Condition = Callable[[Scenario], object]

_ON_DEMAND = (*WITH_VIRTUAL_LOSSES, "lru", "lfu", "sieve", "s3-fifo", "myopic")


def _evicts(*rules: str) -> tuple[Condition, str]:
    return lambda s: s.policy.eviction in rules, f"policy.eviction = {' or '.join(rules)}"


_VICTIM_FIRST: tuple[Condition, str] = (
    lambda s: not s.policy.coordinator_free,
    "policy.coordinator_free = false",
)
_LOG: tuple[Condition, str] = (lambda s: s.traffic.trace, "traffic.trace")
_COPIES: tuple[Condition, str] = (
    lambda s: s.policy.eviction != "none" or s.policy.file,
    "a policy that makes copies",
)
_SLOTS: tuple[Condition, str] = (
    lambda s: not s.cluster.fleet,
    "servers with slots; in a fleet, bytes and traffic.stream_rate time a service",
)
_GENERATED: tuple[Condition, str] = (
    lambda s: not (s.catalog.directory or s.catalog.origin),
    "contents that are not files",
)
_ORIGIN: tuple[Condition, str] = (lambda s: s.catalog.origin, "catalog.origin")
_ORIGIN_OR_ITS_LOG: tuple[Condition, str] = (
    lambda s: s.catalog.origin or s.traffic.trace,
    "catalog.origin, or a log of one as traffic.trace",
)
_SCALED: tuple[Condition, str] = (
    lambda s: not (s.traffic.trace and s.traffic.replay == "real-time"),
    "traffic.replay = scaled or irm",
)
_ZONES: tuple[Condition, str] = (lambda s: s.cluster.zones, "cluster.zones")

NEEDS: dict[str, list[tuple[Condition, str]]] = {
    "policy.zoning": [_ZONES],
    "cluster.cross_zone_cost": [_ZONES],
    "cluster.geo_database": [
        (
            lambda s: any(zone.asns or zone.countries for zone in s.cluster.zones),
            "a zone with asns or countries",
        )
    ],
    "policy.virtual_losses": [_evicts(*WITH_VIRTUAL_LOSSES)],
    "policy.virtual_test": [
        _evicts(*WITH_VIRTUAL_LOSSES),
        (lambda s: s.policy.virtual_losses, "policy.virtual_losses"),
    ],
    "policy.copy_source": [_COPIES],
    "policy.hash_weight": [(lambda s: s.policy.matching == "hashing", "policy.matching = hashing")],
    "policy.damping": [_evicts(*_ON_DEMAND)],
    "policy.random_slot": [_evicts(*PAPER_RULES), _VICTIM_FIRST],
    "policy.coordinator_free": [_evicts(*PAPER_RULES)],
    "policy.eviction_counters": [_evicts("random")],
    "policy.restricted_victim": [_evicts("lrl"), _VICTIM_FIRST],
    "policy.lfl_time_constant": [_evicts("lfl")],
    "policy.copy_budget": [_evicts("value")],
    "policy.rule": [_evicts("custom")],
    "cluster.copy_time": [_COPIES],
    "cluster.upload_rate": [
        _SLOTS,
        (lambda s: s.traffic.service == "size", "traffic.service = size"),
    ],
    "catalog.contents": [(lambda s: not s.traffic.trace, "generated traffic, not traffic.trace")],
    "catalog.size": [_GENERATED],
    "catalog.size_cv": [_GENERATED],
    "catalog.max_contents": [_ORIGIN_OR_ITS_LOG],
    "catalog.max_slices": [
        _ORIGIN_OR_ITS_LOG,
        (lambda s: s.catalog.slice_bytes, "a catalog.slice_size above 0"),
    ],
    "catalog.default_max_age": [_ORIGIN_OR_ITS_LOG],
    "catalog.error_max_age": [_ORIGIN],
    "catalog.shield_storage": [_ORIGIN_OR_ITS_LOG],
    "catalog.rules": [_ORIGIN_OR_ITS_LOG],
    "catalog.origin_timeout": [_ORIGIN],
    "catalog.follow_redirects_to": [_ORIGIN],
    "policy.placement": [
        (
            lambda s: not s.catalog.origin or s.policy.placement == "empty",
            "a catalog that is known in advance, not catalog.origin",
        )
    ],
    "traffic.stream_rate": [
        (lambda s: s.cluster.fleet or s.traffic.demand, "cluster.fleet or traffic.demand")
    ],
    "traffic.watch": [
        (lambda s: s.cluster.fleet, "cluster.fleet, where a response's bytes time its service"),
        (lambda s: not s.traffic.trace, "generated traffic, not traffic.trace"),
    ],
    "traffic.service": [_SLOTS],
    "traffic.load": [_SCALED],
    "traffic.demand": [_SCALED],
    "traffic.service_cv": [
        _SLOTS,
        (lambda s: s.traffic.service == "lognormal", "traffic.service = lognormal"),
    ],
    "traffic.service_seconds": [
        _SLOTS,
        (
            lambda s: not (s.traffic.service == "size" and s.cluster.upload_rate),
            "services that cluster.upload_rate does not time",
        ),
    ],
    "traffic.replay": [_LOG],
    "traffic.growth": [
        _LOG,
        (lambda s: s.traffic.replay == "real-time", "traffic.replay = real-time"),
    ],
    "traffic.learn": [_LOG],
    "traffic.log": [_LOG],
}
"""A key has an effect only if all of its conditions hold. Keys that are not listed always do."""
_ZONE_NEEDS: dict[str, tuple[Condition, str]] = {
    "own_taste": (lambda s: not s.traffic.trace, "generated traffic, not traffic.trace"),
    "peak_hour": (lambda s: s.traffic.daily, "traffic.daily"),
}
"""The same for the keys of every zone."""


def unmet_need(scenario: Scenario, key: str) -> str | None:
    """Describe the first condition that keeps `key` from having an effect, if there is one."""
    needs = NEEDS.get(key, [])
    if key.startswith("cluster.zones.") and (of_a_zone := _ZONE_NEEDS.get(key.rpartition(".")[2])):
        needs = [of_a_zone]
    return next((need for holds, need in needs if not holds(scenario)), None)


def value_of(scenario: Scenario, key: str) -> Any:
    """Return the value of a dotted key like `cluster.fleet.home.count`, or None if it is absent."""
    value: Any = scenario
    for name in key.split("."):
        if isinstance(value, tuple):
            place = index_by_name(name, [getattr(each, "name", "") for each in value])
            value = None if place is None else value[place]
        else:
            value = getattr(value, name, None)
    return value


def unused_keys(scenario: Scenario) -> Iterator[tuple[str, str]]:
    """Yield each key that was set to no effect, with a description of what it needs."""
    usual = Scenario()
    for key in NEEDS:
        value = value_of(scenario, key)
        is_set = key in scenario.provenance.overridden or value != value_of(usual, key)
        # Switching off a feature that is inactive anyway deserves no note.
        asks = is_set and value is not None and value is not False
        if asks and (need := unmet_need(scenario, key)):
            yield key, need
    for name, (holds, need) in _ZONE_NEEDS.items():
        default = Zone.model_fields[name].default
        zone = next((z for z in scenario.cluster.zones if getattr(z, name) != default), None)
        if zone and not holds(scenario):
            yield f"cluster.zones.{zone.name}.{name}", need


def notes_on(scenario: Scenario) -> list[str]:
    """Return the notes that tell the user how the scenario was understood."""
    idle = [f"{key} has no effect here: it needs {need}." for key, need in unused_keys(scenario)]
    return [*scenario.provenance.notes, *idle]
