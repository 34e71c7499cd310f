"""Signed, expiring, single-use permissions to fetch one content from one process."""

import hashlib
import hmac
import secrets
from collections import deque
from typing import NamedTuple

from cdn_core import clock

# What a ticket is for: a request that an edge serves, a copy, or a loss with its reason. At
# an edge, a loss passes through. REST is what an edge asks of the data center for a viewer who
# cannot be redirected any more, and also that viewer's ticket at an edge that lacks the content.
HIT, COPY, SEED, REST = "hit", "copy", "seed", "rest"
BUSY, NOT_STORED, REFUSED = LOSS_REASONS = ("busy", "not_stored", "refused")

DATA_CENTER_TICKET_MS = 30_000
"""A ticket for the data center reserves nothing, so it can be generous."""
NO_VIEWER = -1


def clock_ms() -> float:
    return clock.monotonic() * 1000


class Ticket(NamedTuple):
    """Times are milliseconds on the audience's own monotonic clock, so no clocks need agree."""

    audience: str
    server: int
    serial: int
    issued: int
    lifetime: int
    service: int
    purpose: str
    version: str
    asked: int = NO_VIEWER
    """The bytes that the coordinator has counted for its viewer."""


def purpose_in(url: str) -> str:
    """Of the ticket that ends this URL, unchecked."""
    return url.rsplit(".", 4)[1]


class ForgedError(Exception):
    """The ticket was not signed with this cluster's token, or not for this content."""


class Signer:
    def __init__(self, token: str) -> None:
        key = hashlib.sha256(b"edgecdn ticket " + token.encode()).digest()
        self._keyed = hashlib.blake2b(key=key, digest_size=16)

    def sign(
        self, ticket: tuple[str, int, int, int, int, int, str, str, int], content_id: str
    ) -> str:
        claims = "%s.%d.%d.%d.%d.%d.%s.%s.%d" % ticket  # noqa: UP031 - the fastest way, by half
        return f"{claims}.{self._signature(claims, content_id)}"

    def verify(self, text: str, content_id: str) -> Ticket:
        claims, _, signature = text.rpartition(".")
        if not hmac.compare_digest(
            signature.encode(), self._signature(claims, content_id).encode()
        ):
            raise ForgedError
        try:
            audience, *numbers, purpose, version, last = claims.split(".")
            server, serial, issued, lifetime, service, asked = map(int, (*numbers, last))
        except ValueError:
            raise ForgedError from None
        return Ticket(audience, server, serial, issued, lifetime, service, purpose, version, asked)

    def _signature(self, claims: str, content_id: str) -> str:
        mac = self._keyed.copy()
        mac.update(f"{claims}\0{content_id}".encode())
        return mac.hexdigest()


class Doorkeeper:
    """Admits each ticket once. Its session is new at each start, which voids older tickets."""

    def __init__(self, signer: Signer) -> None:
        self.session = secrets.token_hex(6)
        self._signer = signer
        self._spent: set[str] = set()
        self._expiries: deque[tuple[int, str]] = deque()

    def read(self, text: str, content_id: str) -> Ticket:
        """What a genuine ticket says, whether or not it is still good."""
        return self._signer.verify(text, content_id)

    def admit(self, text: str, content_id: str) -> Ticket | None:
        """The ticket, or None if it is genuine but spent, expired or meant for another process."""
        ticket = self.read(text, content_id)
        now, expiry = clock_ms(), ticket.issued + ticket.lifetime
        while self._expiries and self._expiries[0][0] < now:
            self._spent.remove(self._expiries.popleft()[1])
        if ticket.audience != self.session or expiry < now or text in self._spent:
            return None
        self._spent.add(text)
        self._expiries.append((expiry, text))
        return ticket
