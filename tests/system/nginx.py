"""A real nginx on loopback, as an origin."""

import contextlib
import shutil
import socket
import subprocess

from tests.clusters import wait_for
from tests.ports import free_port

_CONFIGURATION = """
daemon off; master_process off; pid nginx.pid; error_log error.log;
events {}
http {
  log_format sent '$request_method $request_uri $status $body_bytes_sent';
  access_log sent.log sent;
  client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t;
  scgi_temp_path t;
  server { listen 127.0.0.1:%d; %s }
}
"""


@contextlib.contextmanager
def nginx(folder, directives="root files; sendfile on; expires 1h;"):
    """Run one server with these directives, whose paths are within `folder`. Yields its URL."""
    port = free_port()
    (folder / "nginx.conf").write_text(_CONFIGURATION % (port, directives))
    program = shutil.which("nginx") or "/usr/sbin/nginx"
    with subprocess.Popen([program, "-p", folder, "-c", "nginx.conf", "-e", "error.log"]) as server:
        try:
            wait_for(lambda: socket.create_connection(("127.0.0.1", port))).close()
            yield f"http://127.0.0.1:{port}/"
        finally:
            server.terminate()


def sent_by(folder):
    """The method, target, status and body bytes of each request in nginx's own log."""
    lines = map(str.split, (folder / "sent.log").read_text().splitlines())
    return [(method, target, int(status), int(size)) for method, target, status, size in lines]
