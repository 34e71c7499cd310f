"""Translates between the short names of policies, such as `lrl-virtual`, and `[policy]` tables."""

import json
from typing import Any, get_args

from cdn_core.errors import InputError
from cdn_core.scenario.file import parse_overrides
from cdn_core.scenario.policy import KEPT_ON_SWITCH, Policy, Zoning
from cdn_core.scenario.schema import Scenario
from cdn_core.scenario.unused_keys import unmet_need

_REAL_LOSSES = {"virtual_losses": False}
_CACHE = {"matching": "least-loaded", "copy_source": "through"}
_HASHING = {"eviction": "lru", "matching": "hashing", "copy_source": "through"}

NAMED: dict[str, dict[str, Any]] = {
    "static": {"eviction": "none"},
    **{
        placement: {"placement": placement, "eviction": "none"}
        for placement in ("uniform", "proportional", "asymptotic", "optimal")
    },
    **{rule: {"eviction": rule, **_REAL_LOSSES} for rule in ("random", "lrl", "lfl")},
    **{f"{rule}-virtual": {"eviction": rule} for rule in ("random", "lrl", "lfl")},
    "lrl-peer": {"eviction": "lrl", "copy_source": "peer"},
    "lrl-scarcity": {"eviction": "lrl", "matching": "scarcity"},
    "myopic": {"eviction": "myopic"},
    **{rule: {"eviction": rule, **_CACHE} for rule in ("lru", "lfu", "sieve", "s3-fifo")},
    "hashing": _HASHING,
    "hashing-storage": {**_HASHING, "hash_weight": "storage"},
    "recommended": {"preset": "recommended"},
}
"""The keys that each name sets. All other keys keep their defaults."""

USUAL = (
    *("proportional", "optimal", "lru", "lfu", "sieve", "s3-fifo", "hashing", "myopic"),
    *("random", "lrl", "lrl-virtual", "lrl-peer", "recommended"),
)
"""The policies that `compare` ranks when it is given none."""
USUAL_ON_A_FLEET = (
    *("optimal,matching=least-loaded", "lru", "lfu", "sieve", "s3-fifo"),
    *("hashing", "hashing-storage", "recommended"),
)
USUAL_WITH_ZONES = (
    *(f"{rule},zoning={zoning}" for rule in ("lru", "lfu") for zoning in get_args(Zoning)),
    "recommended",
)


def usual_policies(scenario: Scenario) -> tuple[str, ...]:
    if scenario.cluster.zones:
        return USUAL_WITH_ZONES
    return USUAL_ON_A_FLEET if scenario.cluster.fleet else USUAL


def policy_overrides(text: str, start: Policy) -> dict[str, Any]:
    """Return the overrides that replace a scenario's policy with the one that `text` describes.

    `text` has a name, `key=value` pairs, or both, separated by commas. Of the policy `start`,
    only the keys in `KEPT_ON_SWITCH` are kept.
    """
    table: dict[str, Any] = start.model_dump(include=set(KEPT_ON_SWITCH))
    pairs = []
    for part in (part.strip() for part in text.split(",")):
        if "=" in part:
            pairs.append("policy." + part.removeprefix("policy."))
        elif part.lower() in NAMED:
            table |= NAMED[part.lower()]
        else:
            raise InputError(f"no policy {part!r}; use key=value or one of {', '.join(NAMED)}")
    return {"policy": table, **parse_overrides(pairs)}


def name_of(policy: Policy) -> str:
    """Describe a policy as `compare` takes it: the nearest name, and the keys that differ from it.

    Keys that have no effect under this policy are left out.
    """
    scenario, ours = Scenario.model_construct(policy=policy), policy.model_dump()
    keys = [key for key in ours if key == "zoning" or not unmet_need(scenario, f"policy.{key}")]

    def spelled(name: str) -> list[str]:
        theirs = Policy(**NAMED.get(name, {})).model_dump()
        values = {key: ours[key] for key in keys if ours[key] != theirs[key]}
        words = {k: v if isinstance(v, str) else json.dumps(v) for k, v in values.items()}
        return [*([name] if name else []), *(f"{key}={word}" for key, word in words.items())]

    same_eviction = [
        name for name, table in NAMED.items() if table.get("eviction") == policy.eviction
    ]
    names = [policy.preset] if policy.preset else same_eviction or [""]
    shortest = min([spelled(name) for name in names], key=len)
    return ",".join(shortest)
