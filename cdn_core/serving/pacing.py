"""Spreading a body over its service time, so that a live stream is busy as long as a simulated."""

import math

from cdn_core.protocol.tickets import Ticket, clock_ms

LONGEST_GAP_SECONDS = 2.5
"""The longest wait between two pieces. Each piece costs both ends a wake-up, but a client must be
able to tell a wait from a failure."""


class Pace:
    """The first piece leaves at once, and the last one service time after the ticket was issued.

    A part of a content takes its share of the service time.
    """

    def __init__(self, ticket: Ticket, start: int, stop: int) -> None:
        self.seconds = ticket.service / 1000 * (stop - start) / max(ticket.size, stop, 1)
        pieces = 1 + max(math.ceil(self.seconds / LONGEST_GAP_SECONDS), 1)
        self.piece_bytes = math.ceil((stop - start) / pieces)
        self._issued, self._stop, self._first_end = ticket.issued, stop, 0

    def seconds_until(self, end: int) -> float:
        """How long the next piece, which ends at this offset, has to wait."""
        first_end = self._first_end = self._first_end or end
        share = (end - first_end) / (self._stop - first_end) if end < self._stop else 1.0
        return share and (self._issued - clock_ms()) / 1000 + share * self.seconds
