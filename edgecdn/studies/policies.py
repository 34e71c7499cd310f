"""Short names for policies."""

from typing import Any

from cdn_core.errors import InputError
from cdn_core.scenario.file import parse_overrides

_REAL_LOSSES = {"virtual_losses": False}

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
    **{rule: {"eviction": rule} for rule in ("lru", "lfu", "myopic")},
    "hashing": {"eviction": "lru", "matching": "hashing"},
    "recommended": {"preset": "recommended"},
}

USUAL = (
    *("proportional", "optimal", "lru", "lfu", "hashing", "myopic"),
    *("random", "lrl", "lrl-virtual", "lrl-peer", "recommended"),
)


def policy_overrides(text: str, placement: str) -> dict[str, Any]:
    """A whole `[policy]` table, from a name, `key=value` pairs, or both, with commas between."""
    table: dict[str, Any] = {"placement": placement}
    pairs = []
    for part in (part.strip() for part in text.split(",")):
        if "=" in part:
            pairs.append("policy." + part.removeprefix("policy."))
        elif part.lower() in NAMED:
            table |= NAMED[part.lower()]
        else:
            raise InputError(f"no policy {part!r}; use key=value or one of {', '.join(NAMED)}")
    return {"policy": table, **parse_overrides(pairs)}
