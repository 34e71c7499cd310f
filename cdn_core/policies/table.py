"""The parts that make up the policy of a `[policy]` table. A later part's answer prevails."""

from collections.abc import Collection
from types import ModuleType
from typing import Any

from cdn_core.policies import (
    any_holder,
    coordinator_free,
    every_loss,
    hashing,
    least_loaded,
    lfl,
    lfu,
    lrl,
    lru,
    myopic,
    queue,
    random_content,
    rescue,
    risk,
    s3_fifo,
    scarcity,
    scored,
    sieve,
    spread,
    value,
    virtual,
)
from cdn_core.scenario.policy import PAPERS, WITH_VIRTUAL_LOSSES, Policy

Definitions = dict[str, Any]
"""What a part's file defines, by name."""

MATCHING = {
    "random": any_holder,
    "least-loaded": least_loaded,
    "scarcity": scarcity,
    "risk": risk,
    "hashing": hashing,
}
EVICTION = {
    "random": random_content,
    "lrl": lrl,
    "lfl": lfl,
    "lru": lru,
    "lfu": lfu,
    "sieve": sieve,
    "s3-fifo": s3_fifo,
    "myopic": myopic,
    "value": value,
    "custom": scored,
}


def parts_of(policy: Policy, overlaid: Collection[str] = ()) -> list[Definitions]:
    """`overlaid` names what a user's file defines."""
    eviction, matching = policy.eviction, MATCHING[policy.matching]
    if eviction == "none":
        return [_use(spread), _use(matching)] if "admit" in overlaid else [_use(matching, "target")]
    if eviction == "value":
        return [_use(matching), _use(value), _use(rescue)]
    parts = [_use(every_loss)]
    if policy.virtual_losses and eviction in WITH_VIRTUAL_LOSSES:
        parts.append(_use(virtual, "on_hit" if policy.virtual_test == "end" else "on_served"))
    if eviction not in PAPERS:
        return [*parts, _use(spread), _use(EVICTION[eviction]), _use(matching)]
    # The paper's rules pick the victim first, and that settles the server.
    if policy.coordinator_free or "victim" in overlaid:
        parts += _use(spread), _use(EVICTION[eviction], "target")
        return [*parts, _use(coordinator_free), _use(matching)]
    return [*parts, _use(matching), _use(queue), _use(EVICTION[eviction])]


def _use(module: ModuleType, *left_out: str) -> Definitions:
    return {name: value for name, value in vars(module).items() if name not in left_out}
