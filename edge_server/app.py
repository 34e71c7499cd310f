"""Starting an edge process."""

import contextlib
import functools
from collections.abc import Sequence

from cdn_core.protocol.keys import Identity, key_of
from cdn_core.protocol.messages import Offer
from cdn_core.protocol.tickets import Signer
from cdn_core.web.addresses import Listener
from cdn_core.web.holder_app import holder_app
from cdn_core.web.server import serve
from edge_server.link import Link
from edge_server.node import Node
from edge_server.serving import serve_content
from edge_server.store import Store


def run_edge_server(
    store: Store,
    offer: Offer,
    memory: int,
    coordinators: Sequence[str],
    token: str,
    listener: Listener,
) -> None:
    with contextlib.closing(store):
        node = Node(store, key_of(Identity(store.node), Signer(token)), offer, memory)
        app = holder_app(node, functools.partial(serve_content, node))
        serve(app, Link(node, coordinators, token, listener), listener)
