"""The `[policy]` table: where replicas start, who serves a request, and how replicas move."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from cdn_core.scenario.section import AnyCase, Real, Section, Share

Placement = Literal["proportional", "uniform", "asymptotic", "optimal", "given", "empty"]
Eviction = Literal[
    "none", "random", "lrl", "lfl", "lru", "lfu", "sieve", "s3-fifo", "myopic", "value", "custom"
]
Matching = Literal["random", "least-loaded", "scarcity", "risk", "hashing"]
Zoning = Literal["near-first", "nearest", "isolated", "blind"]

PAPER_RULES = ("random", "lrl", "lfl")
"""The eviction rules that the paper describes."""
WITH_VIRTUAL_LOSSES = (*PAPER_RULES, "custom")

PRESETS: dict[str, dict[str, Any]] = {
    "recommended": {
        "eviction": "value",
        "matching": "risk",
        "copy_source": "through",
        "virtual_losses": False,
    },
}
"""The keys that each preset sets."""
KEPT_ON_SWITCH = ("placement", "zoning", "copy_budget", "lfl_time_constant")
"""The keys that are kept when the user switches to an entirely different policy.

They choose the starting placement, say how zones are used or tune a single rule, so they cannot
contradict the new policy.
"""


class Policy(Section):
    placement: Annotated[Placement, AnyCase] = "proportional"
    """The starting placement, which decides how many replicas each content has at first."""
    preset: Annotated[Literal["recommended"] | None, AnyCase] = None
    """A ready-made policy, which sets `eviction`, `matching` and `copy_source`."""
    eviction: Annotated[Eviction, AnyCase] = "lrl"
    """The rule that picks the replica to evict for a new one. `none` keeps the placement static."""
    matching: Annotated[Matching, AnyCase] = "random"
    """The rule that picks which available holder serves a request."""
    zoning: Annotated[Zoning, AnyCase] = "near-first"
    """Which [zones](zones.md#policies) serve a viewer, and which of them keep what it asks for."""
    hash_weight: Annotated[Literal["streams", "storage"], AnyCase] = "streams"
    """Under `hashing`, each server gets a share of the contents in proportion to this."""
    virtual_losses: bool = True
    """Also make a copy when a content nearly runs out of available holders. It applies to `random`,
    `lrl`, `lfl` and `custom`.
    """
    virtual_test: Annotated[Literal["request", "end"], AnyCase] = "request"
    """Test for a virtual loss at each request, or at the end of each service."""
    copy_source: Annotated[Literal["origin", "peer", "through"], AnyCase] = "origin"
    """Where the copy after a real loss comes from. With `through`, an edge relays the response and
    keeps it.
    """
    damping: Share = Field(0.0, ge=0, le=1)
    """The share of the losses, real or virtual, that are recorded but cause no copy."""
    random_slot: bool = False
    """On the victim's server, clear a random slot instead of the victim's."""
    coordinator_free: bool = False
    """Pick a random idle server first, and then the victim among its contents."""
    eviction_counters: bool = False
    """Make `random` take the available content that was evicted least often."""
    restricted_victim: bool = False
    """Let `lrl` evict only contents that were lost less recently than the one it copies."""
    lfl_time_constant: Real = Field(2000.0, gt=0)
    """How long `lfl` remembers a loss, in mean service times."""
    copy_budget: Share = Field(0.008, ge=0, le=1)
    """The most that `value` may copy between peers, as a share of what viewers ask for. Copies on a
    viewer's way do not count, but 0 turns those off too.
    """
    rule: str | None = None
    """The function that scores victims under `custom`, as `"file.py:function"`."""
    file: str | None = None
    """A Python file with a policy of your own. The other keys decide whatever it does not."""

    @model_validator(mode="before")
    @classmethod
    def _expand_the_preset(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        if _spelled(data.get("preset")) == "none":
            return {**data, "preset": None}
        return data | _set_by_preset(data)

    @model_validator(mode="after")
    def _custom_has_a_rule(self) -> Self:
        if self.eviction == "custom" and self.rule is None:
            raise ValueError('eviction = "custom" needs rule = "file.py:function"')
        return self

    def changed(self, changes: Mapping[str, Any]) -> Self:
        return self.model_validate(changed_table(self.model_dump(), changes))


def changed_table(table: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `[policy]` table with `changes` applied to it.

    A preset stays in force until a change contradicts it. Choosing another preset, or an eviction
    rule other than the preset's, starts again from the defaults, except for the keys
    in `KEPT_ON_SWITCH`. Any other contradiction keeps the preset's remaining keys, but drops
    its name.
    """
    preset = _set_by_preset(table)
    contradicted = overruled({**changes, "preset": table.get("preset")})
    if _set_by_preset(changes) or (preset and ("preset" in changes or "eviction" in contradicted)):
        return {key: table[key] for key in KEPT_ON_SWITCH if key in table} | dict(changes)
    # The presets' rules raise no virtual losses, so that key cannot make them another policy.
    name = {"preset": None} if set(contradicted) - {"virtual_losses"} else {}
    return {**table, **preset, **name, **changes}


def overruled(table: Mapping[str, Any]) -> list[str]:
    """Return the keys of `table` to which the table's own preset gives a different value."""
    preset = _set_by_preset(table)
    return [key for key in preset if key in table and _spelled(table[key]) != preset[key]]


def _set_by_preset(table: Mapping[str, Any]) -> dict[str, Any]:
    return PRESETS.get(_spelled(str(table.get("preset"))), {})


def _spelled(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value
