"""Downloading one version of a cluster's content, several slices at a time.

Each worker takes the next slice, asks the coordinator for its route, and writes the holder's bytes
straight to the partial file. If the holder fails or is slow, another is asked for the rest. A slice
is done once its bytes have the digest that the coordinator states.
"""

import asyncio
from collections.abc import Iterator
from dataclasses import dataclass, field

from cdn_core import clock
from cdn_core.errors import InputError
from cdn_core.http_caching.conditions import content_range, range_field
from cdn_core.http_caching.fields import end_to_end
from cdn_core.protocol.routes import EXACT, PEER, VERSION
from cdn_core.slices import Span, slice_count, slices_of
from cdn_core.tasks import race
from cdn_core.web.client import NETWORK_ERRORS
from cdn_core.web.trust_store import why_unreachable
from edgecdn.download.holders import HolderError, Holders, Transfer
from edgecdn.download.partial_file import Identity, PartialFile, Piece
from edgecdn.download.report import Report
from edgecdn.download.server import COMMON_FIELDS, Route, Server, UnavailableError

PATIENCE_SECONDS = 30.0
"""A slice is tried for this long after its first failure in a row, which outlasts a failover."""
DIGEST_SECONDS = 5.0
"""How long the digest of a slice that was fetched from the origin just now is waited for."""
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.02, 1.0
_MOST_WRONG = 20
"""A slice is given up after so many wrong copies, which is more than can be avoided at once."""


class NotRoutedError(Exception):
    """The coordinator answers this URL itself, so it cannot be downloaded in slices."""


@dataclass
class _Slice:
    span: Span
    piece: Piece
    digest: str = ""
    senders: list[Route | None] = field(default_factory=list)
    """Whose bytes are in the piece. None stands for an earlier run."""
    avoided: list[str] = field(default_factory=list)
    """The edges that have been given up for this slice, the latest first."""
    wrong: int = 0


class SlicedDownload:
    def __init__(
        self, server: Server, identity: Identity, file: PartialFile, report: Report
    ) -> None:
        self._server, self._identity, self._file, self._report = server, identity, file, report
        self._size, self._holders = identity.size or 0, Holders()

    async def run(self, kept: dict[int, Piece], parallel: int) -> None:
        """Raises ChangedError, NotRoutedError or InputError."""
        report = self._report
        report.version, report.unchecked_slices = self._identity.version, 0
        report.slices = slice_count(self._size, self._identity.slice_size)
        waiting = self._missing(kept)
        try:
            async with asyncio.TaskGroup() as workers:
                for _ in range(parallel):
                    workers.create_task(self._work(waiting))
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None

    def _missing(self, kept: dict[int, Piece]) -> Iterator[_Slice]:
        for span in slices_of(self._size, self._identity.slice_size):
            piece = kept.pop(span.start, None) or Piece(span.start)
            if span.length and not piece.is_checked:
                yield _Slice(span, piece, senders=[None] if piece.length else [])
        self._holders.is_near_the_end = True

    async def _work(self, waiting: Iterator[_Slice]) -> None:
        for each in waiting:
            try:
                await self._complete(each)
            finally:
                self._file.note(each.piece)

    async def _complete(self, part: _Slice) -> None:
        """Try until the slice is in the file, or until it has made no progress for too long."""
        pauses, deadline, most = _pauses(), None, part.piece.length
        while True:
            avoided = {*part.avoided}
            try:
                if part.piece.length < part.span.length:
                    await self._fetch_rest(part)
                return await self._check(part)
            except (HolderError, UnavailableError) as error:
                self._report.retries[
                    error.kind if isinstance(error, HolderError) else "failed"
                ] += 1
                if deadline is None or part.piece.length > most:
                    pauses, deadline = _pauses(), clock.monotonic() + PATIENCE_SECONDS
                    most = max(most, part.piece.length)
                # While there is a new edge to avoid, the next try goes elsewhere.
                is_stuck = avoided == {*part.avoided}
                if part.wrong >= _MOST_WRONG or (is_stuck and clock.monotonic() > deadline):
                    raise self._given_up(part, str(error)) from None
                await asyncio.sleep(next(pauses) if is_stuck else 0)

    async def _fetch_rest(self, part: _Slice) -> None:
        # The cluster learns a slice's digest only when somebody asks for all of the slice.
        if part.piece.length and self._identity.slice_size and not part.digest:
            part.digest = await self._server.digest(self._identity, part.span)
            if not part.digest:
                self._discard(part)
        rest = Span(part.span.start + part.piece.length, part.span.stop)
        route = await self._server.route(self._identity, rest, self._holders.avoided(part.avoided))
        if route is None:
            raise NotRoutedError
        ticket, part.digest = route.ticket, route.digest or part.digest
        transfer = Transfer(
            ticket.audience, rest.length, is_edge=bool(ticket.fallback), is_paced=ticket.service > 0
        )
        try:
            await race(self._receive(part, route, rest, transfer), self._holders.watch(transfer))
        except HolderError as error:
            self._avoid(part, route)
            who = "an edge" if transfer.is_edge else "the data center"
            raise HolderError(error.kind, f"{who} was given up: {error}") from None
        finally:
            part.senders += [route] if transfer.received else []

    async def _receive(self, part: _Slice, route: Route, rest: Span, transfer: Transfer) -> None:
        fields, report = [*COMMON_FIELDS, range_field(*rest), (PEER, EXACT)], self._report
        try:
            async with await self._server.http.request("GET", route.url, fields) as answer:
                stated = content_range(end_to_end(answer.raw_headers))
                sent = {200: (0, self._size, self._size), 206: stated}.get(answer.status)
                is_version = answer.headers.get(VERSION) == self._identity.version
                if sent != (*rest, self._size) or not is_version:
                    why = f"it answered {answer.status}, without these bytes of this version"
                    raise HolderError("failed", why)
                while left := transfer.length - transfer.received:
                    if not (data := await answer.content.read(left)):
                        raise HolderError("failed", "its answer ended early")
                    self._file.write(part.piece, data)
                    transfer.received += len(data)
                    report.have_bytes += len(data)
                    report.received_bytes += len(data)
                    if transfer.is_edge:
                        report.edge_bytes[transfer.session] += len(data)
        except NETWORK_ERRORS as error:
            # The error may quote the URL, and a ticket must not be shown.
            raise HolderError("failed", why_unreachable(error).partition("?")[0]) from None

    async def _check(self, part: _Slice) -> None:
        """Accept a slice whose bytes are all there, or discard them and raise HolderError."""
        deadline, pauses = clock.monotonic() + DIGEST_SECONDS, _pauses()
        while not part.digest and clock.monotonic() < deadline:
            await asyncio.sleep(next(pauses))
            part.digest = await self._server.digest(self._identity, part.span)
        if part.digest == part.piece.sha256.hexdigest():
            part.piece.is_checked = True
            return
        senders = part.senders
        is_from_data_center = all(each and not each.ticket.fallback for each in senders)
        if is_from_data_center and not part.digest:
            self._report.unchecked_slices += 1  # No other source could be trusted more.
            return
        for route in filter(None, senders):
            self._avoid(part, route, for_good=bool(part.digest) and len(senders) == 1)
        self._discard(part)
        if not part.digest:
            raise HolderError("failed", "the coordinator does not know their digest")
        part.wrong += _MOST_WRONG // 2 if is_from_data_center else 1
        part.digest = ""
        raise HolderError("wrong", "they do not have the digest that the coordinator states")

    def _avoid(self, part: _Slice, route: Route, *, for_good: bool = False) -> None:
        if route.ticket.fallback:
            part.avoided.insert(0, route.ticket.audience)
            self._holders.avoid(route.ticket.audience, for_good=for_good)

    def _discard(self, part: _Slice) -> None:
        self._report.have_bytes -= part.piece.length
        part.piece.clear()
        part.senders = []

    def _given_up(self, part: _Slice, why: str) -> InputError:
        where = f"bytes {part.span.start:,} to {part.span.stop - 1:,}"
        return InputError(f"cannot get {where} of {self._server.address.shown}: {why}")


def _pauses() -> Iterator[float]:
    pause = _FIRST_PAUSE_SECONDS
    while True:
        yield pause
        pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
