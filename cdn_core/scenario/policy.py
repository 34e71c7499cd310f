"""The `[policy]` table: where replicas start, who serves a request, and how replicas move."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from cdn_core.scenario.section import AnyCase, Real, Section

Placement = Literal["proportional", "uniform", "asymptotic", "optimal", "given", "empty"]
Eviction = Literal["none", "random", "lrl", "lfl", "lru", "lfu", "myopic", "value", "custom"]
Matching = Literal["random", "scarcity", "risk", "hashing"]

_RECOMMENDED = {"eviction": "value", "matching": "risk", "virtual_losses": False}


class Policy(Section):
    placement: Annotated[Placement, AnyCase] = "proportional"
    """How many replicas each content starts with."""
    preset: Annotated[Literal["recommended"] | None, AnyCase] = None
    """Our best online policy. It replaces every other key but `placement`."""
    eviction: Annotated[Eviction, AnyCase] = "lrl"
    """Which replica makes room for a new one. `none` keeps the placement static."""
    matching: Annotated[Matching, AnyCase] = "random"
    """Which idle holder serves a request."""
    virtual_losses: bool = True
    """Also adapt when a content nearly runs out. For `random`, `lrl`, `lfl` and `custom`."""
    virtual_test: Annotated[Literal["request", "end"], AnyCase] = "request"
    """Test for a virtual loss at each request, or at the end of each service."""
    copy_source: Annotated[Literal["origin", "peer"], AnyCase] = "origin"
    """Where the copy after a real loss comes from. `peer` waits for a holder, if there is one."""
    damping: Real = Field(0.0, ge=0, le=1)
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
    copy_budget: Real = Field(0.008, ge=0, le=1)
    """The peer copies per request that `value` aims for. It goes over only to stop real losses."""
    rule: str | None = None
    """For `custom`: the function that scores victims, as `"file.py:function"`."""

    @model_validator(mode="before")
    @classmethod
    def _expand_the_preset(cls, data: Any) -> Any:
        if not isinstance(data, dict) or not isinstance(preset := data.get("preset"), str):
            return data
        if preset.strip().lower() == "none":
            return {**data, "preset": None}
        replaced = set(cls.model_fields) - {"placement", "preset"}
        return {key: value for key, value in data.items() if key not in replaced} | _RECOMMENDED

    @model_validator(mode="after")
    def _custom_has_a_rule(self) -> Self:
        if self.eviction == "custom" and self.rule is None:
            raise ValueError('eviction = "custom" needs rule = "file.py:function"')
        return self

    def changed(self, changes: Mapping[str, Any]) -> Self:
        return self.model_validate({**base_for(self.model_dump(), changes), **changes})


def base_for(table: dict[str, Any], changed_keys: Iterable[str]) -> dict[str, Any]:
    """What a change starts from. Changing a key that a preset sets leaves the preset."""
    if table.get("preset") in (None, "none") or set(changed_keys) <= {"placement"}:
        return table
    return {key: value for key, value in table.items() if key == "placement"}
