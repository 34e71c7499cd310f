"""Reports a plan's progress, although the number of its replays is not known in advance.

Each step owns a fixed part of the progress bar. Within a step, the bar approaches the end of that
part exponentially as requests are replayed, so it keeps moving and never overshoots.
"""

from typing import NamedTuple

from edgecdn.studies.execution.workers import Progress


class Step(NamedTuple):
    """A step of planning, and the part of the progress bar that it owns."""

    name: str
    begins: float
    ends: float


READING = Step("reading the log", 0.0, 0.15)
SEARCHING = Step("trying fleets; the first run compiles the engine", 0.15, 0.5)
CHECKING = Step("checking the best on the whole log", 0.5, 0.85)
COMPARING = Step("comparing other sizes, and testing the plan", 0.85, 1.0)


def step_at(done: float) -> Step:
    return next((step for step in (READING, SEARCHING, CHECKING) if done < step.ends), COMPARING)


class PlanProgress:
    def __init__(self, progress: Progress | None) -> None:
        self._progress = progress or (lambda done: None)
        self.begin(READING, 1)

    def begin(self, step: Step, likely: float) -> None:
        """Begin a step, which is expected to replay about `likely` requests."""
        self._step, self._likely, self.replayed = step, likely, 0.0
        self.show(0)

    def show(self, replayed: float) -> None:
        """Report that the present step has replayed this many requests so far."""
        self.replayed, (_, begins, ends) = replayed, self._step
        self._progress(ends - (ends - begins) * 0.2 ** min(replayed / self._likely, 10))

    def finish(self) -> None:
        self._progress(1.0)
