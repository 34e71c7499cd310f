"""nginx, as the benchmarks' origin and as their rival."""

import contextlib
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from edgecdn.live.ports import reserved_port

_CONFIGURATION = """
daemon off; master_process off; pid nginx.pid; error_log stderr; events {}
http {
    access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000000;
    open_file_cache max=1000;
    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
    uwsgi_temp_path temp; scgi_temp_path temp;
    %s
    server { listen 127.0.0.1:%d; %s }
}"""


class Nginx(NamedTuple):
    url: str
    pid: int


@contextlib.contextmanager
def nginx(server: str, http: str = "") -> Iterator[Nginx]:
    """Run one process, with these directives in its `server` and `http` blocks.

    It is set up to be as cheap as it can be: it uses sendfile, caches its open files, keeps its
    connections and writes no log.
    """
    with tempfile.TemporaryDirectory() as folder, reserved_port() as port:
        Path(folder, "nginx.conf").write_text(_CONFIGURATION % (http, port, server))
        with subprocess.Popen(["nginx", "-p", folder, "-c", "nginx.conf"]) as process:
            try:
                while not _is_listening(port):
                    assert process.poll() is None, "nginx did not start"
                    time.sleep(0.01)
                yield Nginx(f"http://127.0.0.1:{port}", process.pid)
            finally:
                process.terminate()


def file_server(root: Path) -> contextlib.AbstractContextManager[Nginx]:
    """Serve this folder, and let caches keep its files for a day."""
    return nginx(f'root "{root}"; expires 1d;')


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
