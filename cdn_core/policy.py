"""The `[policy]` table: where replicas start and how they move."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field

from cdn_core.section import AnyCase, Real, Section

Placement = Literal["proportional", "uniform", "asymptotic", "optimal", "given", "empty"]
Eviction = Literal["none", "random", "lrl", "lfl"]
Matching = Literal["random"]


class Policy(Section):
    placement: Annotated[Placement, AnyCase] = "proportional"
    """How many replicas each content starts with."""
    eviction: Annotated[Eviction, AnyCase] = "lrl"
    """Which replica makes room for a new one. `none` keeps the placement static."""
    virtual_losses: bool = True
    """Also adapt when a content nearly runs out of idle holders."""
    matching: Annotated[Matching, AnyCase] = "random"
    """Which idle holder serves a request."""
    lfl_time_constant: Real = Field(2000.0, gt=0)
    """How long `lfl` remembers a loss, in mean service times."""

    def changed(self, changes: Mapping[str, Any]) -> Self:
        return self.model_validate({**self.model_dump(), **changes})
