"""Inviting edges, letting them in, and sending them away."""

import asyncio
import functools
import secrets
import time
from typing import Literal

from yarl import URL

from cdn_core import clock
from cdn_core.protocol.keys import Identity, key_of
from cdn_core.protocol.messages import Dismissal, hello_in, is_modest
from cdn_core.protocol.tickets import Signer
from cdn_core.tasks import race
from cdn_core.web.addresses import at_host
from cdn_core.web.replies import Refusal
from coordinator.guests.guest import Guest
from coordinator.guests.inspector import Inspector
from coordinator.guests.invitations import SPREAD_SECONDS, Invitation, Invitations
from coordinator.guests.probe import Fault
from coordinator.guests.screening import UnrulyError
from coordinator.guests.visits import Trial, Visit
from coordinator.routes.schemas import Standing
from coordinator.routing.box_office import BoxOffice
from coordinator.routing.region import Region
from coordinator.state.redis_client import RedisClient, RedisProblem

_JOIN_SECONDS = 0.1
"""The least that a join is charged. An empty edge that joins is filled anew."""
_RETRY_SECONDS, _SOON_SECONDS = 30, 2


class DismissedError(Exception):
    def __init__(self, dismissal: Dismissal) -> None:
        self.dismissal = dismissal


class Reception:
    def __init__(self, client: RedisClient, region: str, token: str, office: BoxOffice) -> None:
        self.signer = Signer(token)
        self.invitations = Invitations(client, region, self._on_change)
        self.guests: dict[str, Guest] = {}
        """Those whose invitations are in force."""
        self.visits: dict[str, Visit] = {}
        self.inspector = Inspector(office, self.visits.values())
        self._office, self._changing = office, asyncio.Lock()

    async def run(self) -> None:
        await race(self.invitations.keep_current(), self.inspector.run())

    async def invite(
        self, region: Region | None, name: str, address: str, streams: int, storage: int
    ) -> str:
        """The key, once Redis has the invitation. Raises Refusal or RedisProblem."""
        async with self._changing:
            await self.invitations.sync()
            self._check_unused(region, name, address)
            voids_a_key = name in self.guests
            invitation = Invitation(
                name=name,
                address=address,
                serial=secrets.token_hex(8),
                streams=streams,
                storage=storage,
                changed_ms=self._next_ms(name),
            )
            await self.invitations.save(invitation)
        await asyncio.sleep(SPREAD_SECONDS * voids_a_key)
        return key_of(invitation.terms.who, self.signer)

    async def revoke(self, name: str) -> Invitation:
        """Raises Refusal, or RedisProblem if it counts here but might not outlast a restart."""
        async with self._changing:
            try:
                await self.invitations.sync()
            except RedisProblem:
                if name not in self.invitations.by_name:
                    raise
            if (known := self.invitations.by_name.get(name)) is None:
                raise Refusal(404, f"no edge is invited as {name!r:.80}")
            changes = {"is_revoked": True, "changed_ms": self._next_ms(name)}
            await self.invitations.save(revoked := known.model_copy(update=changes))
        await asyncio.sleep(SPREAD_SECONDS)
        return revoked

    def expect(self, who: Identity, region: Region) -> Guest:
        """Before a word of its is read. Raises DismissedError."""
        guest = self._guest_for(who, region)
        if guest.patience.level < _JOIN_SECONDS:
            raise DismissedError(_notice("not admitted", "it has joined too often; it must wait"))
        guest.patience.take(_JOIN_SECONDS)
        return guest

    def admit(self, who: Identity, region: Region, frame: bytes) -> Visit:
        """Its name and address are the invitation's, whatever its hello says."""
        guest, began = self._guest_for(who, region), time.thread_time()
        if not is_modest(frame):
            raise UnrulyError("it announced too many replicas")
        try:
            hello = hello_in(frame)
            hello.node, hello.url = who.name, who.address
            if earlier := self.visits.pop(who.name, None):
                earlier.end(_notice("not admitted", "another process has joined with its key"))
            if guest.fault:
                visit: Visit = Trial(guest, region, self._office, hello)
            else:
                visit = Visit(guest, region, region.join(hello, guest.terms))
        finally:
            guest.patience.take(time.thread_time() - began)
        self.visits[who.name], guest.is_capped = visit, False
        return visit

    def see_off(self, visit: Visit) -> None:
        visit.end()
        if self.visits.get(visit.node.name) is visit:
            del self.visits[visit.node.name]

    def standing_of(self, name: str) -> Standing:
        if (guest := self.guests.get(name)) is None:
            return "revoked"
        if guest.fault:
            return "set aside"
        return "joined" if name in self.visits else "capped" if guest.is_capped else "not joined"

    def set_aside(self) -> list[tuple[str, Fault]]:
        return [(name, guest.fault) for name, guest in self.guests.items() if guest.fault]

    def _guest_for(self, who: Identity, region: Region) -> Guest:
        if dismissal := _objection(self.invitations.by_name.get(who.name), who):
            raise DismissedError(dismissal)
        guest, namesake = self.guests[who.name], region.nodes.get(who.name)
        if namesake and not namesake.terms:
            raise DismissedError(_notice("not admitted", "an edge of the operator's has its name"))
        if guest.seconds_to_trial:
            raise DismissedError(guest.dismissal())
        return guest

    def _on_change(self, invitation: Invitation) -> None:
        name = invitation.name
        if guest := self.guests.pop(name, None):
            dismissal = _objection(invitation, guest.terms.who)
            if visit := self.visits.get(name):
                visit.end(dismissal)
        if not invitation.is_revoked:
            self.guests[name] = Guest(invitation.terms)

    def _next_ms(self, name: str) -> int:
        known = self.invitations.by_name.get(name)
        return max(round(clock.wall() * 1000), known.changed_ms + 1 if known else 0)

    def _check_unused(self, region: Region | None, name: str, address: str) -> None:
        origin, nodes = self._office.origin, region.nodes if region else {}
        was_here = region and f"{name}/0" in region.ledger.classes
        if (name in nodes and not nodes[name].terms) or (
            was_here and name not in self.invitations.by_name
        ):
            raise Refusal(409, f"an edge that has the token is named {name}; pick another name")
        owners = {origin.status.url: "the data center", origin.own_url: "the coordinator"}
        owners |= {node.url: node.name for node in nodes.values() if not node.terms}
        owners |= {g.terms.who.address: other for other, g in self.guests.items() if other != name}
        wanted = _place(address)
        for url, owner in owners.items():
            if url and _place(url) == wanted:
                raise Refusal(409, f"{address} is the address of {owner}")


@functools.lru_cache(maxsize=2**16)
def _place(url: str) -> tuple[str | None, int | None]:
    parsed = URL(at_host(url))
    return parsed.host, parsed.port


def _objection(invitation: Invitation | None, who: Identity) -> Dismissal | None:
    if invitation is None:
        why = "this coordinator knows no invitation for its key; ask the operator for a new one"
        return Dismissal(standing="not admitted", why=why, retry_seconds=_SOON_SECONDS)
    if invitation.serial != who.serial:
        # Or this is the later one, which another coordinator has only just issued.
        why = "a later invitation has replaced its key"
        return Dismissal(standing="revoked", why=why, retry_seconds=_SOON_SECONDS)
    if invitation.is_revoked:
        return _notice("revoked", "the operator has withdrawn its invitation")
    return None


def _notice(standing: Literal["revoked", "not admitted"], why: str) -> Dismissal:
    return Dismissal(standing=standing, why=why, retry_seconds=_RETRY_SECONDS)
