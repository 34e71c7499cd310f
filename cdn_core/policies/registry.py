"""Which modules make up the policy that a `[policy]` table describes."""

from collections.abc import Collection
from types import ModuleType
from typing import Any

from cdn_core.policies import every_loss, random_target, virtual
from cdn_core.policies.eviction import (
    coordinator_free,
    custom_score,
    lfl,
    lfu,
    lrl,
    lru,
    myopic,
    random_content,
    s3_fifo,
    sieve,
    victim_first,
)
from cdn_core.policies.matching import any_holder, hashing, least_loaded, scarcity
from cdn_core.policies.recommended import (
    fan_out,
    flood_recovery,
    gathering,
    localising,
    proactive_replication,
    promotion,
    risk_matching,
    value_rule,
)
from cdn_core.scenario.policy import PAPER_RULES, WITH_VIRTUAL_LOSSES, Policy

Definitions = dict[str, Any]
"""The names that a module's file defines, with their values."""

MATCHING = {
    "random": any_holder,
    "least-loaded": least_loaded,
    "scarcity": scarcity,
    "risk": risk_matching,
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
    "value": value_rule,
    "custom": custom_score,
}


def modules_of(policy: Policy, overlaid: Collection[str] = ()) -> list[Definitions]:
    """Return the policy's modules in order. Where two answer one question, the later one prevails.

    `overlaid` holds the names that a user's file defines, because some of them need other modules.
    """
    eviction, matching = policy.eviction, MATCHING[policy.matching]
    if eviction == "none":
        return (
            [_use(random_target), _use(matching)]
            if "admit" in overlaid
            else [_use(matching, "target")]
        )
    if eviction == "value":
        copying = fan_out, gathering, value_rule, localising, proactive_replication, promotion
        return [_use(each) for each in (matching, *copying, flood_recovery)]
    modules = [_use(every_loss)]
    if policy.virtual_losses and eviction in WITH_VIRTUAL_LOSSES:
        modules.append(_use(virtual, "on_hit" if policy.virtual_test == "end" else "on_served"))
    if eviction not in PAPER_RULES:
        return [*modules, _use(random_target), _use(EVICTION[eviction]), _use(matching)]
    # The paper's rules pick the victim first, unless the victim is to be picked on a given server.
    if policy.coordinator_free or "victim" in overlaid:
        modules += _use(random_target), _use(EVICTION[eviction], "target")
        return [*modules, _use(coordinator_free), _use(matching)]
    return [*modules, _use(matching), _use(victim_first), _use(EVICTION[eviction])]


def _use(module: ModuleType, *left_out: str) -> Definitions:
    return {name: value for name, value in vars(module).items() if name not in left_out}
