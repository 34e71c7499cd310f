"""Whether an edge is set aside and when it is tried again, which outlasts the edge's link."""

import logging
import math
from abc import ABC, abstractmethod

from cdn_core import clock
from cdn_core.protocol.edge_link import Dismissal
from coordinator.invited.probe import Fault, Probe

log = logging.getLogger(__name__)

_FORGIVEN_SECONDS = 86_400
"""The wait for a trial doubles each time an edge is set aside, and is reset after a good day."""
_LONGEST_RETRY_SECONDS = 15
"""An edge that is set aside reconnects this soon, because another coordinator may lead by then."""


class EdgeRecord(ABC):
    advice = ""
    """What the edge's owner is told to do, after the reason."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.fault: Fault | None = None
        """Why the edge is set aside. This is cleared when the edge passes a trial."""
        self.failed_probe: Probe | None = None
        self._backoff, self._trial_at = 0.0, -math.inf

    @abstractmethod
    def backoff_range(self, fault: Fault) -> tuple[float, float]:
        """The first and the longest wait for a trial, in seconds."""

    @property
    def seconds_to_trial(self) -> float:
        return max(self._trial_at - clock.monotonic(), 0)

    def set_aside(self, fault: Fault, failed_probe: Probe | None = None) -> Dismissal:
        if fault != self.fault:
            log.warning("an edge is set aside", extra={"node": self.name, "why": fault.why})
        now, (first, longest) = clock.monotonic(), self.backoff_range(fault)
        last = self._backoff if now < self._trial_at + _FORGIVEN_SECONDS else 0
        self._backoff = min(2 * last or first, longest)
        self.fault, self.failed_probe, self._trial_at = fault, failed_probe, now + self._backoff
        return self.dismissal()

    def pass_trial(self) -> None:
        log.info("an edge has passed its trial", extra={"node": self.name})
        self.fault = self.failed_probe = None

    def dismissal(self) -> Dismissal:
        assert self.fault is not None
        return Dismissal(
            standing="set aside",
            why=self.fault.why + self.advice,
            retry_seconds=min(self.seconds_to_trial, _LONGEST_RETRY_SECONDS),
            trial_seconds=self.seconds_to_trial,
        )


class DismissedError(Exception):
    def __init__(self, dismissal: Dismissal) -> None:
        self.dismissal = dismissal
