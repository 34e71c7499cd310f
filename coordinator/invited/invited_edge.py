"""What a coordinator remembers of an invited edge, even while that edge is not connected."""

from typing import Literal

from coordinator.invited.edge_record import EdgeRecord
from coordinator.invited.probe import WRONG_BYTES, Fault
from coordinator.invited.probe_budget import ProbeBudget
from coordinator.invited.token_bucket import TokenBucket
from coordinator.routing.fleet import Quota

Standing = Literal["joined", "not joined", "capped", "set aside", "revoked"]

_FIRST_BACKOFF_SECONDS = 15
_LONGEST_BACKOFF_SECONDS, _LONGEST_FOR_WRONG_BYTES = 300, 3600
_SHARE_OF_A_CORE, _BURST_SECONDS = 0.01, 2


class Invitee(EdgeRecord):
    def __init__(self, quota: Quota) -> None:
        super().__init__(quota.who.name)
        self.quota = quota
        self.budget = ProbeBudget()
        self.time_budget = TokenBucket(_SHARE_OF_A_CORE, _BURST_SECONDS)
        """The processor seconds that the edge's joins and unsolicited messages may still cost."""
        self.reroutes = TokenBucket(quota.streams / 10, quota.streams)
        """The routes that it may ask for. An honest edge needs one for each stream that stalls."""
        self.is_capped = False

    def backoff_range(self, fault: Fault) -> tuple[float, float]:
        most = _LONGEST_FOR_WRONG_BYTES if fault.kind == WRONG_BYTES else _LONGEST_BACKOFF_SECONDS
        return _FIRST_BACKOFF_SECONDS, most
