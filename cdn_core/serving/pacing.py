"""Spreading a body over its service time, so that a live stream is busy as long as a simulated."""

import math

from cdn_core.protocol.tickets import Ticket, clock_ms

LONGEST_GAP_SECONDS = 2.5
"""The longest wait between two pieces, before their times are rounded to the grid. Each piece costs
both ends a wake-up, but a client must be able to tell a wait from a failure."""
_GRID_MS = 16
"""The last piece of a long response is due at the nearest multiple of this, so that one wake-up
ends many responses. A coarser grid would change how long streams are busy."""
_LEAST_STEPS = 128
"""The grid is halved until a short response lasts at least so many of its steps."""
_MIDDLE_STEPS = 16
"""The pieces in the middle free no stream, so their grid is this much coarser."""


class Pace:
    """The first piece leaves at once, and the last one service time after the ticket was issued.

    A part of a content takes its share of the service time.
    """

    def __init__(self, ticket: Ticket, start: int, stop: int) -> None:
        self.seconds = ticket.service / 1000 * (stop - start) / max(ticket.size, stop, 1)
        pieces = 1 + max(math.ceil(self.seconds / LONGEST_GAP_SECONDS), 1)
        self.piece_bytes = math.ceil((stop - start) / pieces)
        self._issued, self._stop, self._first_end = ticket.issued, stop, 0
        largest_step = 2 ** math.floor(math.log2(self.seconds * 1000 / _LEAST_STEPS))
        self._grid_ms: float = min(_GRID_MS, largest_step)

    def seconds_until(self, end: int) -> float:
        """How long the next piece, which ends at this offset, has to wait."""
        first_end = self._first_end = self._first_end or end
        share = (end - first_end) / (self._stop - first_end) if end < self._stop else 1.0
        grid = self._grid_ms * (_MIDDLE_STEPS if end < self._stop else 1)
        due = round((self._issued + share * self.seconds * 1000) / grid) * grid
        return (due - clock_ms()) / 1000 if share else 0
