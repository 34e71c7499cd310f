"""A coordinator and its holders that speak the protocol of slices, and misbehave as a test says."""

import asyncio
import contextlib
import hashlib
import random
from dataclasses import dataclass, field

from aiohttp import web

from cdn_core.protocol import routes
from cdn_core.protocol.tickets import HIT, Signer, ticket_in
from cdn_core.slices import slice_at

SLICE = 100_000
CENTER = "center"
_SIGNER = Signer("a secret")


def body_of(size, seed=0):
    return random.Random(seed).randbytes(size)


@dataclass
class Scripted:
    body: bytes
    slice_size: int = SLICE
    edges: dict = field(default_factory=lambda: dict.fromkeys("abcd", "honest"))
    """How each edge behaves. The slices are routed to the edges in turn."""
    center: str = "honest"
    digests: str = "known"
    """Or `late`, for only once a slice has been sent whole, or `never`."""
    status: int | None = None
    """The coordinator answers every GET with this."""
    on_route: object = None
    asked: list = field(default_factory=list)
    """The session, the range and the headers of each request to a holder."""
    routed: list = field(default_factory=list)
    open_now: int = 0
    most_open: int = 0

    @property
    def version(self):
        return hashlib.sha256(self.body).hexdigest()[:12]

    def bytes_asked(self):
        return sum(stop - start for _, (start, stop), _ in self.asked)

    async def coordinate(self, request):
        assert routes.SLICES in request.headers
        size, start = len(self.body), request.http_range.start or 0
        span = slice_at(size, self.slice_size, start)
        fields = {routes.VERSION: self.version, routes.SLICE_SIZE: str(self.slice_size)}
        was_sent = any(asked == span for _, asked, _ in self.asked)
        if self.digests == "known" or (self.digests == "late" and was_sent):
            fields[routes.DIGEST] = hashlib.sha256(self.body[slice(*span)]).hexdigest()
        if request.method == "HEAD":
            return web.Response(headers=fields | {"content-length": str(size)})
        if self.status or start >= size:
            return web.Response(status=self.status or 416)
        names, turn = list(self.edges), start // (self.slice_size or size)
        names = [names[(turn + step) % len(names)] for step in range(len(names))]
        avoided = request.headers.get(routes.AVOID, "").split()[:16]
        name = next((each for each in names if each not in avoided), CENTER)
        claims = name, 0, 0, 0, 0, 0, 0, 0, size, 0, HIT, self.version, "", self.slice_size
        claims = *claims, span.start, "", "", ""
        ticket = _SIGNER.sign(claims, "")
        if name != CENTER:
            ticket = _SIGNER.sign_for(_SIGNER, CENTER, 0, claims, "")
        self.routed.append(request.headers)
        if self.on_route:
            self.on_route(len(self.routed))
        location = f"{self.holders_url}/content/file?ticket={ticket}"
        return web.Response(status=307, headers=fields | {"location": location})

    async def hold(self, request):
        ticket, wanted = ticket_in(str(request.url)), request.http_range
        assert request.headers[routes.PEER] == routes.EXACT
        self.asked.append((ticket.audience, (wanted.start, wanted.stop), request.headers))
        how, data = self.edges.get(ticket.audience, self.center), self.body[wanted]
        if how == "busy" or ticket.version != self.version:
            return web.Response(status=503)
        if how == "redirecting":
            return web.Response(status=307, headers={"location": str(request.url)})
        shift = how == "misplaced"
        stated = f"bytes {wanted.start + shift}-{wanted.stop - 1 + shift}/{len(self.body)}"
        response = web.StreamResponse(
            status=206, headers={"content-range": stated, routes.VERSION: self.version}
        )
        response.content_length = len(data)
        self.open_now += 1
        self.most_open = max(self.most_open, self.open_now)
        try:
            await self._send(request, response, how, data)
        finally:
            self.open_now -= 1
        return response

    async def _send(self, request, response, how, data):
        if how == "frozen":
            await asyncio.Future()
        await response.prepare(request)
        half = 0 if how == "slow" else len(data) // 2
        await response.write(bytes(half) if how == "lying" else data[:half])
        await asyncio.sleep(0.01)
        if how == "dying":
            return request.transport.close()
        if how == "stalling":
            await asyncio.Future()
        while how == "slow" and half < len(data):
            await response.write(data[half : (half := half + 1)])
            await asyncio.sleep(0.005)
        return await response.write(data[half:])


@contextlib.asynccontextmanager
async def serving(handler):
    app = web.Application()
    app.router.add_get("/{path:.*}", handler)
    runner = web.AppRunner(app, handler_cancellation=True, shutdown_timeout=0.01)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    try:
        yield f"http://127.0.0.1:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()


@contextlib.asynccontextmanager
async def scripted(body, **script):
    cluster = Scripted(body, **script)
    async with serving(cluster.coordinate) as url, serving(cluster.hold) as cluster.holders_url:
        cluster.url = f"{url}/content/file"
        yield cluster
