"""A viewer on a plain socket, who can be slow in each of the ways that real clients are."""

import contextlib
import http.client
import socket
import time
from urllib.parse import urlsplit


@contextlib.contextmanager
def opened(url, hop_seconds=0.0, headers=None):
    """Follow the redirects, waiting before each. The response has the URLs that were `visited`.

    The receive buffer is small, so that the server notices a pause without sending megabytes.
    """
    visited = []
    while True:
        assert url not in visited and len(visited) < 5, "the viewer is being sent in a circle"
        visited.append(url)
        parts = urlsplit(url)
        with contextlib.closing(http.client.HTTPConnection(parts.netloc)) as connection:
            connection.sock = socket.socket()
            connection.sock.settimeout(30)
            connection.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 32_768)
            connection.sock.connect((parts.hostname, parts.port))
            connection.request("GET", url.partition(parts.netloc)[2], headers=headers or {})
            with connection.getresponse() as response:
                if response.status != 307:
                    response.visited = visited
                    yield response
                    return
        url = response.headers["location"]
        time.sleep(hop_seconds)


def read_slowly(response, bytes_per_second, seconds):
    """Read at this rate for so long, and then the rest at once."""
    began, body = time.monotonic(), b""
    while time.monotonic() < began + seconds:
        body += response.read(bytes_per_second // 10)
        time.sleep(max(began + len(body) / bytes_per_second - time.monotonic(), 0))
    return body + response.read()
