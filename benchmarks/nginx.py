"""nginx, as the benchmarks' origin and as their rival."""

import contextlib
import os
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from cdn_core.web.open_file_limit import file_limit
from edgecdn.live.ports import reserved_port

_MOST_CONNECTIONS = 16_384
_CONFIGURATION = """
daemon off; %s pid nginx.pid; error_log stderr;
events { worker_connections %d; }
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
        _configure(Path(folder), port, server, http, "master_process off;")
        with subprocess.Popen(["nginx", "-p", folder, "-c", "nginx.conf"]) as process:
            try:
                _wait_until_listening(process, port)
                yield Nginx(f"http://127.0.0.1:{port}", process.pid)
            finally:
                process.terminate()


class ManagedNginx:
    """nginx with its master process, without which nothing holds a cache to its `max_size`."""

    def __init__(self, folder: Path, port: int, server: str, http: str) -> None:
        self.url, self._folder, self._port = f"http://127.0.0.1:{port}", folder, port
        # A master that is root would start its worker as a user who cannot enter the folder.
        _configure(folder, port, server, http, "user root;" if os.geteuid() == 0 else "")

    def start(self) -> None:
        command = ["nginx", "-p", str(self._folder), "-c", "nginx.conf"]
        self._master = subprocess.Popen(command, process_group=0)
        _wait_until_listening(self._master, self._port)

    def kill(self) -> None:
        """Kill the master and its children, and return once the port is free."""
        os.killpg(self._master.pid, signal.SIGKILL)
        self._master.wait()
        while _is_listening(self._port):
            time.sleep(0.01)


def file_server(root: Path) -> contextlib.AbstractContextManager[Nginx]:
    """Serve this folder, and let caches keep its files for a day."""
    return nginx(f'root "{root}"; expires 1d;')


def _configure(folder: Path, port: int, server: str, http: str, main: str) -> None:
    connections = min(file_limit(), _MOST_CONNECTIONS)
    (folder / "nginx.conf").write_text(_CONFIGURATION % (main, connections, http, port, server))


def _wait_until_listening(process: subprocess.Popen[bytes], port: int) -> None:
    while not _is_listening(port):
        assert process.poll() is None, "nginx did not start"
        time.sleep(0.01)


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
