"""What the parts of a region share."""

from typing import NamedTuple

from cdn_core.engine import Engine
from coordinator.access_log import AccessLog
from coordinator.routing.box_office import BoxOffice
from coordinator.routing.entries import Entries
from coordinator.routing.roster import Roster
from coordinator.state.counters import Counters
from coordinator.state.ledger import Ledger


class Books(NamedTuple):
    engine: Engine
    entries: Entries
    roster: Roster
    office: BoxOffice
    ledger: Ledger
    counters: Counters
    forecasts: Counters
    """Where origin bytes are counted when they are ordered. A gateway reports the real ones."""
    access_log: AccessLog | None
