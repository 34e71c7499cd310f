"""A service with nothing but the web layer, which the tests of that layer run as a process."""

import asyncio
import contextlib
import resource
import socket
import subprocess
import sys
import time
from pathlib import Path

from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route

from cdn_core.web.addresses import listen
from cdn_core.web.certificate import Certificate
from cdn_core.web.metrics import MetricsPage
from cdn_core.web.response_writer import Timeouts
from cdn_core.web.server import serve
from tests.ports import free_port


def reply(writer, body):
    writer.respond(200, [("content-length", str(len(body)))], body)


class SmallService:
    def __init__(self):
        self.handlers = {"/content/": lambda request, writer: reply(writer, b"content")}
        self.handlers |= {"/dear/": self.dear, "/held/": self.held, "/release": self.release}
        self.handlers["/unsized/"] = self.unsized
        self.is_released = asyncio.Event()
        self.is_draining = asyncio.Event()

    def dear(self, request, writer):
        """Keep the event loop busy for as many milliseconds as the path says."""
        time.sleep(int(request.target.split("/")[2]) / 1000)
        reply(writer, b"dear")

    async def held(self, request, writer):
        await self.is_released.wait()
        reply(writer, b"held")

    def release(self, request, writer):
        self.is_released.set()
        reply(writer, b"released")

    async def unsized(self, request, writer):
        writer.start(200, [])
        writer.write(b"unsized")
        if request.target.endswith("whole"):
            writer.finish()

    def site(self, request, writer):
        if request.target == "/until-drained":
            return self._outlast_the_drain(writer)
        return reply(writer, f"site {request.method} {request.target}".encode())

    async def _outlast_the_drain(self, writer):
        writer.start(200, [("content-length", "4")])
        writer.write(b"do")
        await self.is_draining.wait()
        await asyncio.sleep(0.3)
        writer.write(b"ne")
        writer.finish()

    async def run(self):
        await asyncio.Future()

    async def drain(self):
        self.is_draining.set()


def main(port, site_port, site_certificate=None):
    service = SmallService()
    metrics = MetricsPage(list)
    routes = [Route("/healthz", lambda request: PlainTextResponse("alive"))]
    app = Starlette(routes=[*routes, Route("/metrics", lambda request: metrics.render())])
    certificate = site_certificate and Certificate(Path(site_certificate), None)
    site = listen("127.0.0.1", int(site_port), certificate=certificate), service.site
    serve(app, service, listen("127.0.0.1", int(port)), Timeouts(), site=site)


def connect(port):
    return socket.create_connection(("127.0.0.1", port), timeout=20)


def limited_to(open_files):
    """A `preexec_fn` that sets the hard limit, which a service cannot raise."""
    return lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (open_files, open_files))


@contextlib.contextmanager
def running(*arguments, **options):
    from tests.clusters import ask, wait_for

    ports = free_port(), free_port()
    command = [sys.executable, "-m", __name__, *map(str, (*ports, *arguments))]
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], **options) as process:
        try:
            process.port, process.site_port = ports
            wait_for(lambda: ask(process.port, "/healthz"))
            yield process
        finally:
            process.kill()


if __name__ == "__main__":
    main(*sys.argv[1:])
