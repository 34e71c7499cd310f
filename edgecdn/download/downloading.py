"""A download from beginning to end: finding out what the URL is, and keeping to one version."""

import asyncio
import contextlib

from cdn_core.errors import InputError
from cdn_core.web.client import HttpClient
from edgecdn.download import plain
from edgecdn.download.address import Address
from edgecdn.download.partial_file import Identity, PartialFile, Piece
from edgecdn.download.report import Report
from edgecdn.download.server import REDIRECTS, ChangedError, Server
from edgecdn.download.sliced import NotRoutedError, SlicedDownload

_CONNECT_SECONDS = 10
_MOST_REDIRECTS = 10
_MOST_VERSIONS = 3
"""A download is given up when so many versions in a row have changed before they were complete."""


async def download(address: Address, file: PartialFile, parallel: int, report: Report) -> None:
    """Complete the file and give it its name, while updating the report. Raises InputError."""
    async with contextlib.aclosing(HttpClient(_CONNECT_SECONDS)) as http:
        for _ in range(_MOST_VERSIONS):
            with contextlib.suppress(ChangedError):
                await _Attempt(Server(http, address), file, parallel, report).run()
                report.size = report.have_bytes
                return file.finish(report.size)
    raise InputError(f"{address.shown} changed {_MOST_VERSIONS} times while it was downloaded")


class _Attempt:
    """The download of whichever version the server offers now."""

    def __init__(self, server: Server, file: PartialFile, parallel: int, report: Report) -> None:
        self._server, self._file, self._parallel, self._report = server, file, parallel, report

    async def run(self) -> None:
        """Raises ChangedError or InputError."""
        first = self._server.address
        for _ in range(_MOST_REDIRECTS + 1):
            is_routed = True
            if identity := await self._server.identify():
                try:
                    return await self._in_slices(identity)
                except NotRoutedError:
                    is_routed = False
            if (location := await self._get(is_routed=is_routed)) is None:
                return None
            self._server = Server(self._server.http, self._server.address.redirected(location))
        raise InputError(f"{first.shown} redirects more than {_MOST_REDIRECTS} times")

    async def _in_slices(self, identity: Identity) -> None:
        self._begin(identity)
        sliced = SlicedDownload(self._server, identity, self._file, self._report)
        await sliced.run(await self._kept(), self._parallel)

    async def _get(self, *, is_routed: bool) -> str | None:
        """Download what a GET leads to, or return its location if that is a redirect."""
        server, file, report = self._server, self._file, self._report
        is_plain = plain.fields_to_resume(server.address, file.identity, 1)
        piece = (await self._kept() if is_plain else {}).get(0) or Piece(0)
        resuming = plain.fields_to_resume(server.address, file.identity, piece.length)
        async with await server.ask("GET", resuming) as answer:
            # A coordinator may learn of a content only from a GET.
            if is_routed and (route := server.route_in(answer)):
                try:
                    await self._in_slices(route.identity)
                except NotRoutedError:
                    return await self._get(is_routed=False)
                return None
            if answer.status in REDIRECTS and "location" in answer.headers:
                return answer.headers["location"]
            identity = plain.identity_of(server.address, answer)
            if resuming and answer.status in (206, 416):
                if identity != file.identity or not plain.is_the_rest(answer, piece.length):
                    self._begin(Identity("", None))  # The server has ignored If-Range.
                    raise ChangedError
            elif answer.status == 200:
                piece, report.have_bytes, report.resumed_bytes = Piece(0), 0, 0
            else:
                raise server.refusal(answer)
            self._begin(identity)
            report.version, report.slices, report.unchecked_slices = None, 0, 0
            await plain.receive(server.address, answer, file, piece, report)
        return None

    def _begin(self, identity: Identity) -> None:
        if self._file.is_resumable and identity != self._file.identity:
            self._report.notes.append("The content has changed, so the download started over.")
        self._report.size = identity.size
        self._file.begin(identity)

    async def _kept(self) -> dict[int, Piece]:
        report, pieces = self._report, {}
        report.have_bytes = report.resumed_bytes = 0
        for piece in self._file.kept():
            pieces[piece.start] = piece
            report.have_bytes = report.resumed_bytes = report.have_bytes + piece.length
            await asyncio.sleep(0)  # The progress bar and Ctrl-C get their turn.
        return pieces
