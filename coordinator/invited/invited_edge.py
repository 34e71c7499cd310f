"""What a coordinator remembers of an invited edge, even while that edge is not connected."""

import logging
import math
from typing import Literal

from cdn_core import clock
from cdn_core.protocol.edge_link import Dismissal
from coordinator.invited.probe import WRONG_BYTES, Fault, Probe
from coordinator.invited.probe_budget import ProbeBudget
from coordinator.invited.token_bucket import TokenBucket
from coordinator.routing.fleet import Quota

log = logging.getLogger(__name__)

Standing = Literal["joined", "not joined", "capped", "set aside", "revoked"]

_FIRST_BACKOFF_SECONDS = 15
"""The wait for a trial doubles each time an edge is set aside, and is reset after a good day."""
_LONGEST_BACKOFF_SECONDS, _LONGEST_FOR_WRONG_BYTES = 300, 3600
_FORGIVEN_SECONDS = 86_400
_LONGEST_RETRY_SECONDS = 15
"""An edge that is set aside reconnects this soon, because another coordinator may lead by then."""
_SHARE_OF_A_CORE, _BURST_SECONDS = 0.01, 2


class Invitee:
    def __init__(self, quota: Quota) -> None:
        self.quota = quota
        self.budget = ProbeBudget()
        self.time_budget = TokenBucket(_SHARE_OF_A_CORE, _BURST_SECONDS)
        """The processor seconds that the edge's joins and unsolicited messages may still cost."""
        self.reroutes = TokenBucket(quota.streams / 10, quota.streams)
        """The routes that it may ask for. An honest edge needs one for each stream that stalls."""
        self.fault: Fault | None = None
        """Why the edge is set aside. This is cleared when the edge passes a trial."""
        self.failed_probe: Probe | None = None
        self.is_capped = False
        self._backoff, self._trial_at = 0.0, -math.inf

    @property
    def seconds_to_trial(self) -> float:
        return max(self._trial_at - clock.monotonic(), 0)

    def set_aside(self, fault: Fault, failed_probe: Probe | None = None) -> Dismissal:
        now = clock.monotonic()
        last = self._backoff if now < self._trial_at + _FORGIVEN_SECONDS else 0
        most = _LONGEST_FOR_WRONG_BYTES if fault.kind == WRONG_BYTES else _LONGEST_BACKOFF_SECONDS
        self._backoff = min(2 * last or _FIRST_BACKOFF_SECONDS, most)
        self.fault, self.failed_probe, self._trial_at = fault, failed_probe, now + self._backoff
        log.warning("an edge is set aside", extra={"node": self.quota.who.name, "why": fault.why})
        return self.dismissal()

    def dismissal(self) -> Dismissal:
        assert self.fault is not None
        return Dismissal(
            standing="set aside",
            why=self.fault.why,
            retry_seconds=min(self.seconds_to_trial, _LONGEST_RETRY_SECONDS),
            trial_seconds=self.seconds_to_trial,
        )
