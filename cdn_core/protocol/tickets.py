"""Signed, expiring, single-use permissions to fetch one content from one process.

The data center's are signed with a key from the token, and each edge's with its own. An edge can
sign nothing for the data center, so its tickets come with a *spare* that is good there once:

    CLAIMS.SIGNATURE                                   at the data center
    COUNTERSIGNATURE.SESSION.ISSUED.CLAIMS.SIGNATURE   at an edge; all but the end is the spare
    USE.SPARE                                          at the data center, by way of an edge
"""

import hashlib
import heapq
import hmac
import secrets
from typing import NamedTuple

from cdn_core import clock
from cdn_core.protocol.labels import version_in

# What a ticket is for: a request that an edge serves, a copy, or a loss with its reason. At
# an edge, a loss passes through. REST is what an edge asks of the data center for a viewer who
# cannot be redirected any more, and also that viewer's ticket at an edge that lacks the content.
HIT, COPY, SEED, REST = "hit", "copy", "seed", "rest"
BUSY, NOT_STORED, REFUSED = LOSS_REASONS = ("busy", "not_stored", "refused")
PROBE = "probe"
"""At the data center: the bytes with which an edge's are compared."""
RESUME = "resume"
"""A spare is used as REFUSED, as REST, or so: as REST, and of that edition or none."""

DATA_CENTER_TICKET_MS = 30_000
"""A ticket for the data center reserves nothing, so it can be generous."""
NO_VIEWER = -1

_PASSAGE_MS = 3_600_000
"""A fill may break off long after it began, so the spare of a miss lasts this much longer."""
_CLAIMS, _SPARE_FIELDS = 9, 3

Claims = tuple[str, int, int, int, int, int, str, str, int]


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
    spare: str = ""


def ticket_in(url: str) -> Ticket:
    """The one that ends this URL, unchecked. Raises ForgedError if there is none."""
    fields = url.rpartition("ticket=")[2].split(".")
    if fields[0] == REFUSED and len(fields) > _CLAIMS:
        return _ticket_of(fields[-_CLAIMS:], "")._replace(audience=fields[2], purpose=REFUSED)
    return _ticket_of(fields[-_CLAIMS - 1 : -1], "")


def is_for_an_edge(url: str) -> bool:
    """Only such a ticket has both a spare and a signature of its own."""
    fields = url.rpartition("ticket=")[2].split(".")
    return len(fields) == _SPARE_FIELDS + _CLAIMS + 1 and fields[0] not in (REFUSED, REST, RESUME)


def service_in(url: str) -> int:
    """Of the ticket that ends this URL, unchecked."""
    return int(url.rsplit(".", 5)[1])


class ForgedError(Exception):
    """The ticket was not signed with this holder's key, or not for this content."""


class Signer:
    def __init__(self, secret: str) -> None:
        """The token, or an edge's key."""
        key = hashlib.sha256(b"edgecdn ticket " + secret.encode()).digest()
        self._keyed = hashlib.blake2b(key=key, digest_size=16)
        self._deriving = hashlib.blake2b(key=key, digest_size=16, person=b"edge key")

    def derive(self, name: str) -> str:
        """A secret that tells nothing of this one, nor of any signature."""
        mac = self._deriving.copy()
        mac.update(name.encode())
        return mac.hexdigest()

    def sign(self, ticket: Claims, content_id: str) -> str:
        claims = "%s.%d.%d.%d.%d.%d.%s.%s.%d" % ticket  # noqa: UP031 - the fastest way, by half
        return f"{claims}.{self._signature(claims, content_id)}"

    def sign_for(
        self, edge: "Signer", center: tuple[str, int], ticket: Claims, content_id: str
    ) -> str:
        """`center` has the data center's session, and the time on its clock."""
        body = "%s.%d.%s.%d.%d.%d.%d.%d.%s.%s.%d" % (center + ticket)  # noqa: UP031
        spare = f"{self._signature(body, content_id)}.{body}"
        return f"{spare}.{edge._signature(spare, content_id)}"

    def verify(self, text: str, content_id: str) -> Ticket:
        use, _, spare = text.partition(".")
        if use in (REFUSED, REST, RESUME):
            return self._redeem(use, spare, content_id)
        signed, _, signature = text.rpartition(".")
        fields = self._checked(signed, signature, content_id)
        if len(fields) == _SPARE_FIELDS + _CLAIMS:
            return _ticket_of(fields[_SPARE_FIELDS:], signed)
        return _ticket_of(fields, "")

    def _redeem(self, use: str, spare: str, content_id: str) -> Ticket:
        signature, _, signed = spare.partition(".")
        session, issued, *claims = self._checked(signed, signature, content_id)
        ticket = _ticket_of(claims, spare)
        if ticket.purpose == COPY:
            raise ForgedError
        longer = 0 if ticket.purpose == HIT else _PASSAGE_MS + ticket.service
        return ticket._replace(
            audience=session,
            issued=int(issued),
            lifetime=DATA_CENTER_TICKET_MS + longer,
            purpose=REST if use == RESUME else use,
            version=version_in(ticket.version) if use == RESUME else ticket.version,
        )

    def _checked(self, signed: str, signature: str, content_id: str) -> list[str]:
        expected = self._signature(signed, content_id)
        if "\0" in signed or not hmac.compare_digest(signature.encode(), expected.encode()):
            raise ForgedError
        return signed.split(".")

    def _signature(self, claims: str, content_id: str) -> str:
        mac = self._keyed.copy()
        mac.update(f"{claims}\0{content_id}".encode())
        return mac.hexdigest()


def _ticket_of(claims: list[str], spare: str) -> Ticket:
    try:
        audience, *numbers, purpose, version, last = claims
        server, serial, issued, lifetime, service, asked = map(int, (*numbers, last))
    except ValueError:
        raise ForgedError from None
    return Ticket(
        audience, server, serial, issued, lifetime, service, purpose, version, asked, spare
    )


class Doorkeeper:
    """Admits each ticket once. Its session is new at each start, which voids older tickets."""

    def __init__(self, signer: Signer) -> None:
        self.start_over()
        self._signer = signer
        self._spent: set[str] = set()
        self._expiries: list[tuple[int, str]] = []

    def start_over(self) -> None:
        self.session = secrets.token_hex(6)

    def read(self, text: str, content_id: str) -> Ticket:
        """What a genuine ticket says, whether or not it is still good."""
        return self._signer.verify(text, content_id)

    def admit(self, text: str, content_id: str) -> Ticket | None:
        """The ticket, or None if it is genuine but spent, expired or meant for another process."""
        ticket = self.read(text, content_id)
        now, expiry = clock_ms(), ticket.issued + ticket.lifetime
        while self._expiries and self._expiries[0][0] < now:
            self._spent.remove(heapq.heappop(self._expiries)[1])
        text = ticket.spare or text  # Whatever the use.
        if ticket.audience != self.session or expiry < now or text in self._spent:
            return None
        self._spent.add(text)
        heapq.heappush(self._expiries, (expiry, text))
        return ticket
