"""Ports that are set aside for child processes."""

import contextlib
import re
import socket
import sys
from collections.abc import Iterator

from cdn_core.errors import InputError
from cdn_core.web.addresses import address_family, cannot_listen


@contextlib.contextmanager
def reserved_port(host: str = "127.0.0.1", port: int = 0) -> Iterator[int]:
    """Set aside `port`, or a free port if it is 0, for a server that starts later.

    A child takes seconds to start, and meanwhile the kernel may give a port that was merely found
    free to any other socket. So a socket stays bound to the port, without listening. Linux then
    picks that port for nobody, but lets a server that asks for it with SO_REUSEADDR listen there,
    also after a restart. Other systems would refuse the server too, so there the port is let go.
    """
    with socket.socket(address_family(host)) as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if holder.family == socket.AF_INET6:
            holder.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        try:
            holder.bind((host, port))
        except OSError as error:
            raise cannot_listen(host, port, error) from None
        port = holder.getsockname()[1]
        if sys.platform != "linux":
            holder.close()
        yield port


@contextlib.contextmanager
def about_the_viewer_port() -> Iterator[None]:
    """Make an error about where to listen name the viewer port's options, and not the API's."""
    try:
        yield
    except InputError as error:
        raise InputError(
            re.sub(r"--(?=(host|port|advertise)\b)", "--viewer-", str(error))
        ) from None
