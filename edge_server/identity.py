"""Telling the coordinator which edge answers at a URL."""

from cdn_core.protocol.edge_link import IDENTITY, identity_of
from cdn_core.web.request import Request
from cdn_core.web.response_writer import ResponseWriter
from edge_server.edge import Edge

_FIELDS = ("content-type", "text/plain"), ("cache-control", "no-store")


def with_identity(edge: Edge) -> Edge:
    """Add the route. It comes before the content route, whose prefix it shares."""

    def identify(request: Request, writer: ResponseWriter) -> None:
        body = identity_of(edge.statistics.name, edge.verifier.session)
        writer.respond(200, [*_FIELDS, ("content-length", str(len(body)))], body)

    edge.handlers = {IDENTITY: identify, **edge.handlers}
    return edge
