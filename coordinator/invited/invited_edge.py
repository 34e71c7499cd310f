"""What a coordinator knows of one invited edge, from one of its links to the next."""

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

_FIRST_ABSENCE_SECONDS = 15
"""It doubles each time that an edge is set aside, until it has had a day without."""
_LONGEST_ABSENCE_SECONDS, _LONGEST_FOR_WRONG_BYTES = 300, 3600
_FORGIVEN_SECONDS = 86_400
_LONGEST_RETRY_SECONDS = 15
"""An edge asks again this soon, since another coordinator may lead by then."""
_SHARE_OF_A_CORE, _BURST_SECONDS = 0.01, 2


class Invitee:
    def __init__(self, quota: Quota) -> None:
        self.quota = quota
        self.budget = ProbeBudget()
        self.patience = TokenBucket(_SHARE_OF_A_CORE, _BURST_SECONDS)
        """The coordinator's time, in seconds, for its joins and for what nobody has asked it."""
        self.fault: Fault | None = None
        """Why it is set aside, until it has passed a trial."""
        self.evidence: Probe | None = None
        self.is_capped = False
        self._absence, self._trial_at = 0.0, -math.inf

    @property
    def seconds_to_trial(self) -> float:
        return max(self._trial_at - clock.monotonic(), 0)

    def set_aside(self, fault: Fault, evidence: Probe | None = None) -> Dismissal:
        now = clock.monotonic()
        last = self._absence if now < self._trial_at + _FORGIVEN_SECONDS else 0
        most = _LONGEST_FOR_WRONG_BYTES if fault.kind == WRONG_BYTES else _LONGEST_ABSENCE_SECONDS
        self._absence = min(2 * last or _FIRST_ABSENCE_SECONDS, most)
        self.fault, self.evidence, self._trial_at = fault, evidence, now + self._absence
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
