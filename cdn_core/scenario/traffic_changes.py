"""The tables under `[traffic]` that change the load or the popularities over time.

All times are in mean service times.
"""

from typing import Self

from pydantic import Field, model_validator

from cdn_core.scenario.section import Real, Section, Share


class Drift(Section):
    time: Real = Field(1000.0, ge=1)
    """The time over which the correlation of a content's rank with its past falls to 1/e."""


class Releases(Section):
    every: Real = Field(100.0, ge=0.01)
    """The time from one release to the next."""


class Flash(Section):
    every: Real = Field(500.0, ge=0.01)
    """The time from one flash crowd to the next. The first crowd comes after half of this time."""
    duration: Real = Field(20.0, gt=0)
    """How long a crowd stays."""
    extra: Share = Field(0.2, gt=0, le=100)
    """The requests that a crowd adds, as a share of the usual load."""

    @model_validator(mode="after")
    def _one_at_a_time(self) -> Self:
        if self.duration > self.every:
            raise ValueError(f"duration ({self.duration:g}) is longer than every ({self.every:g})")
        return self


class Daily(Section):
    period: Real = Field(1000.0, ge=0.01)
    """The length of a day."""
    swing: Share = Field(0.25, ge=0, le=1)
    """How far the peak is above the mean load, as a share of the mean."""
