"""Issuing and revoking invitations, and admitting the invited edges that connect."""

import asyncio
import functools
import logging
import secrets
import time
from typing import Literal

from yarl import URL

from cdn_core import clock
from cdn_core.http_caching.errors import HttpError
from cdn_core.protocol.edge_keys import Identity, invited_by, key_of
from cdn_core.protocol.edge_link import Dismissal, hello_in, is_modest
from cdn_core.protocol.routes import Reroute
from cdn_core.protocol.tickets import Signer
from cdn_core.tasks import race
from cdn_core.web.addresses import at_host
from coordinator.invited.edge_record import DismissedError
from coordinator.invited.health_checks import HealthChecks
from coordinator.invited.invitations import SPREAD_SECONDS, Invitation, Invitations
from coordinator.invited.invited_edge import Invitee, Standing
from coordinator.invited.message_validation import ProtocolViolationError
from coordinator.invited.own_edges import OwnEdges
from coordinator.invited.probe import Fault
from coordinator.invited.sessions import EdgeSession, TrialSession
from coordinator.routing.region import Region
from coordinator.routing.ticket_issuer import TicketIssuer
from coordinator.settings import Settings
from coordinator.state.redis_client import RedisClient, RedisProblem

log = logging.getLogger(__name__)

_SLICE_CHARGE = 0.01
"""A lead needs a route for each slice, so one counts as this share of a route after a stall."""
_JOIN_SECONDS = 0.1
"""The least processor time that a join is charged, since an empty edge has to be filled anew."""
_RETRY_SECONDS, _SOON_SECONDS = 30, 2


class Enrolment:
    def __init__(self, client: RedisClient, settings: Settings, issuer: TicketIssuer) -> None:
        self.signer, self._viewer_url = Signer(settings.token), settings.viewer_url or ""
        self.invitations = Invitations(client, settings.region, self._on_change)
        self.invitees: dict[str, Invitee] = {}
        """The edges whose invitations are in force, by name."""
        self.sessions: dict[str, EdgeSession] = {}
        self.health_checks = HealthChecks(issuer, self.sessions.values())
        self.own_edges = OwnEdges(self.health_checks)
        self._issuer, self._changing = issuer, asyncio.Lock()

    async def run(self) -> None:
        await race(self.invitations.keep_current(), self.health_checks.run())

    async def invite(
        self, region: Region | None, name: str, address: str, streams: int, storage: int, zone: str
    ) -> str:
        """Return a new key once Redis has the invitation. Raises HttpError or RedisProblem."""
        if why := self.why_insecure(address):
            raise HttpError(409, why)
        async with self._changing:
            await self.invitations.sync()
            self._check_unused(region, name, address)
            voids_a_key = name in self.invitees
            invitation = Invitation(
                name=name,
                address=address,
                serial=secrets.token_hex(8),
                streams=streams,
                storage=storage,
                zone=zone,
                changed_ms=self._next_ms(name),
            )
            await self.invitations.save(invitation)
        await asyncio.sleep(SPREAD_SECONDS * voids_a_key)
        return key_of(invitation.quota.who, self.signer)

    async def revoke(self, name: str) -> Invitation:
        """Raises HttpError. After a RedisProblem the key is void here, but perhaps not for good."""
        async with self._changing:
            try:
                await self.invitations.sync()
            except RedisProblem:
                if name not in self.invitations.by_name:
                    raise
            if (known := self.invitations.by_name.get(name)) is None:
                raise HttpError(404, f"no edge is invited as {name!r:.80}")
            changes = {"is_revoked": True, "changed_ms": self._next_ms(name)}
            await self.invitations.save(revoked := known.model_copy(update=changes))
        await asyncio.sleep(SPREAD_SECONDS)
        return revoked

    def admit_reroute(self, authorization: str | None, asked: Reroute) -> bool:
        """Charge a request for a route to this key's invitation, if that is in good standing.

        The request is then marked as that edge's own, whichever reader it has named.
        """
        who = invited_by(authorization, self.signer)
        invitee = self.invitees.get(who.name) if who else None
        if not invitee or invitee.quota.who != who or invitee.fault or invitee.reroutes.level < 1:
            return False
        is_next_slice = (asked.lead or asked.is_later_slice) and not asked.failed
        invitee.reroutes.take(_SLICE_CHARGE if is_next_slice else 1)
        asked.via = f"{invitee.name}/0"
        return True

    def charge_join(self, who: Identity, region: Region) -> Invitee:
        """Charge for a join before the edge's hello is read. Raises DismissedError to refuse it."""
        invitee = self._admissible_invitee(who, region)
        if invitee.time_budget.level < _JOIN_SECONDS:
            raise DismissedError(
                _dismissal("not admitted", "it has joined too often; it must wait")
            )
        invitee.time_budget.take(_JOIN_SECONDS)
        return invitee

    def admit(self, who: Identity, region: Region, frame: bytes) -> EdgeSession:
        """Begin a session. The edge gets its invitation's name and address, whatever it says."""
        invitee, began = self._admissible_invitee(who, region), time.thread_time()
        if not is_modest(frame):
            raise ProtocolViolationError("it announced too many replicas")
        try:
            hello = hello_in(frame)
            hello.node, hello.url = who.name, who.address
            if earlier := self.sessions.pop(who.name, None):
                earlier.end(_dismissal("not admitted", "another process has joined with its key"))
            if invitee.fault:
                session: EdgeSession = TrialSession(invitee, region, self._issuer, hello)
            else:
                session = EdgeSession(invitee, region, region.edges.join(hello, invitee.quota))
        finally:
            invitee.time_budget.take(time.thread_time() - began)
        self.sessions[who.name], invitee.is_capped = session, False
        return session

    def end_session(self, session: EdgeSession) -> None:
        session.end()
        if self.sessions.get(session.node.name) is session:
            del self.sessions[session.node.name]

    def standing_of(self, name: str) -> Standing:
        if (invitee := self.invitees.get(name)) is None:
            return "revoked"
        if invitee.fault:
            return "set aside"
        if name in self.sessions:
            return "joined"
        return "capped" if invitee.is_capped else "not joined"

    def set_aside(self) -> list[tuple[str, Fault]]:
        """The edges that are set aside, with the operator's own first."""
        records = [*self.own_edges.set_aside(), *self.invitees.values()]
        return [(record.name, record.fault) for record in records if record.fault]

    def why_insecure(self, url: str) -> str | None:
        """Browsers block a redirect from HTTPS to HTTP, and other viewers would lose their TLS."""
        entrances = self._issuer.data_center.own_url, self._viewer_url
        if url.startswith("http://") and any(each.startswith("https://") for each in entrances):
            return "the cluster speaks HTTPS, so an edge needs an https:// address"
        return None

    def _admissible_invitee(self, who: Identity, region: Region) -> Invitee:
        if dismissal := _dismissal_for(self.invitations.by_name.get(who.name), who):
            raise DismissedError(dismissal)
        if why := self.why_insecure(who.address):
            raise DismissedError(
                _dismissal("not admitted", f"{why}; ask the operator for a new key")
            )
        invitee, namesake = self.invitees[who.name], region.membership.nodes.get(who.name)
        if namesake and not namesake.quota:
            raise DismissedError(
                _dismissal("not admitted", "an edge of the operator's has its name")
            )
        if invitee.seconds_to_trial:
            raise DismissedError(invitee.dismissal())
        return invitee

    def _on_change(self, invitation: Invitation) -> None:
        name = invitation.name
        if invitee := self.invitees.pop(name, None):
            log.info("an edge's key is void", extra={"node": name})
            dismissal = _dismissal_for(invitation, invitee.quota.who)
            if session := self.sessions.get(name):
                session.end(dismissal)
        if not invitation.is_revoked:
            self.invitees[name] = Invitee(invitation.quota)

    def _next_ms(self, name: str) -> int:
        known = self.invitations.by_name.get(name)
        return max(round(clock.wall() * 1000), known.changed_ms + 1 if known else 0)

    def _check_unused(self, region: Region | None, name: str, address: str) -> None:
        data_center, nodes = self._issuer.data_center, region.membership.nodes if region else {}
        was_here = region and f"{name}/0" in region.unsaved.classes
        if (name in nodes and not nodes[name].quota) or (
            was_here and name not in self.invitations.by_name
        ):
            raise HttpError(409, f"an edge that has the token is named {name}; pick another name")
        owners = {data_center.status.url: "the data center", data_center.own_url: "the coordinator"}
        owners |= {node.url: node.name for node in nodes.values() if not node.quota}
        owners |= {
            each.quota.who.address: other for other, each in self.invitees.items() if other != name
        }
        wanted = _host_and_port(address)
        for url, owner in owners.items():
            if url and _host_and_port(url) == wanted:
                raise HttpError(409, f"{address} is the address of {owner}")


@functools.lru_cache(maxsize=2**16)
def _host_and_port(url: str) -> tuple[str | None, int | None]:
    parsed = URL(at_host(url))
    return parsed.host, parsed.port


def _dismissal_for(invitation: Invitation | None, who: Identity) -> Dismissal | None:
    if invitation is None:
        why = "this coordinator knows no invitation for its key; ask the operator for a new one"
        return Dismissal(standing="not admitted", why=why, retry_seconds=_SOON_SECONDS)
    if invitation.serial != who.serial:
        # The key may also be newer, and just issued by another coordinator, so the retry is soon.
        why = "a later invitation has replaced its key"
        return Dismissal(standing="revoked", why=why, retry_seconds=_SOON_SECONDS)
    if invitation.is_revoked:
        return _dismissal("revoked", "the operator has withdrawn its invitation")
    return None


def _dismissal(standing: Literal["revoked", "not admitted"], why: str) -> Dismissal:
    return Dismissal(standing=standing, why=why, retry_seconds=_RETRY_SECONDS)
