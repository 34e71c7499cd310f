"""Starting an edge process."""

import contextlib
import functools
import logging
from collections.abc import Sequence

from starlette.routing import Route

from cdn_core.protocol.messages import Offer
from cdn_core.web.addresses import Listener
from cdn_core.web.holder_app import holder_app
from cdn_core.web.server import serve
from edge_server.credentials import Credentials
from edge_server.link import Link
from edge_server.node import Node
from edge_server.serving import serve_content
from edge_server.status_page import status_page
from edge_server.store import Store

log = logging.getLogger(__name__)


def run_edge_server(
    store: Store,
    offer: Offer,
    memory: int,
    monthly_cap: int | None,
    coordinators: Sequence[str],
    credentials: Credentials,
    listener: Listener,
) -> None:
    if listener.certificate and memory:
        log.info("--memory is unused, since sendfile cannot send over TLS")
        memory = 0
    with contextlib.closing(store):
        node = Node(store, credentials.key, offer, memory, monthly_cap)
        page = Route("/", functools.partial(status_page, node))
        app = holder_app(node, functools.partial(serve_content, node), page)
        with contextlib.closing(node.meter):
            serve(app, Link(node, coordinators, credentials, listener), listener)
