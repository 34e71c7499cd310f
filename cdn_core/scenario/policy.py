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

PAPERS = ("random", "lrl", "lfl")
WITH_VIRTUAL_LOSSES = (*PAPERS, "custom")

PRESETS: dict[str, dict[str, Any]] = {
    "recommended": {
        "eviction": "value",
        "matching": "risk",
        "copy_source": "through",
        "virtual_losses": False,
    },
}
LASTING = ("placement", "copy_budget", "lfl_time_constant")
"""These keys outlast a switch to a whole other policy: the start, and the tuning of one rule."""


class Policy(Section):
    placement: Annotated[Placement, AnyCase] = "proportional"
    """How many replicas each content starts with."""
    preset: Annotated[Literal["recommended"] | None, AnyCase] = None
    """Our best online policy. It sets `eviction`, `matching` and `copy_source`."""
    eviction: Annotated[Eviction, AnyCase] = "lrl"
    """Which replica makes room for a new one. `none` keeps the placement static."""
    matching: Annotated[Matching, AnyCase] = "random"
    """Which available holder serves a request."""
    hash_weight: Annotated[Literal["streams", "storage"], AnyCase] = "streams"
    """What a server's share of the contents follows under `hashing`."""
    virtual_losses: bool = True
    """Also adapt when a content nearly runs out. For `random`, `lrl`, `lfl` and `custom`."""
    virtual_test: Annotated[Literal["request", "end"], AnyCase] = "request"
    """Test for a virtual loss at each request, or at the end of each service."""
    copy_source: Annotated[Literal["origin", "peer", "through"], AnyCase] = "origin"
    """Where the copy after a real loss comes from. `through` keeps the miss as it passes."""
    damping: Share = Field(0.0, ge=0, le=1)
    """The share of losses, real or virtual, that are noted but move no replica."""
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
    """The most that `value` copies from peers, as a share of what is asked for."""
    rule: str | None = None
    """For `custom`: the function that scores victims, as `"file.py:function"`."""
    file: str | None = None
    """A policy of your own. What it leaves unanswered is left to the other keys."""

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
    """`table` with `changes` laid over it.

    A preset lasts until a change contradicts it. Another eviction rule is another policy, which
    starts from the defaults. Another contradiction keeps the rest of the preset, without its name.
    """
    preset = _set_by_preset(table)
    contradicted = overruled({**changes, "preset": table.get("preset")})
    if _set_by_preset(changes) or (preset and ("preset" in changes or "eviction" in contradicted)):
        return {key: table[key] for key in LASTING if key in table} | dict(changes)
    # The presets' rules raise no virtual losses, so that key cannot make them another policy.
    name = {"preset": None} if set(contradicted) - {"virtual_losses"} else {}
    return {**table, **preset, **name, **changes}


def overruled(table: Mapping[str, Any]) -> list[str]:
    """The keys of a table to which its own preset gives another value."""
    preset = _set_by_preset(table)
    return [key for key in preset if key in table and _spelled(table[key]) != preset[key]]


def _set_by_preset(table: Mapping[str, Any]) -> dict[str, Any]:
    return PRESETS.get(_spelled(str(table.get("preset"))), {})


def _spelled(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value
