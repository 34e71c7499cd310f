"""The parties of the `shield` benchmark: an origin that logs, and the two caches before it."""

import contextlib
import random
import secrets
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import edgecdn
from benchmarks.clusters import ClusterWithStandby
from benchmarks.nginx import ManagedNginx, nginx
from edgecdn.live.ports import reserved_port

SERVERS, SERVER_BYTES = 4, 10_000_000
CACHE_BYTES = SERVERS * SERVER_BYTES
ERRORS = 404, 410, 429, 503

_LOG_FORMAT = "log_format sizes '$body_bytes_sent $uri';"
_ORIGIN = """root "%(root)s"; expires 1d; access_log "%(root)s/log" sizes;
location /error/404 { return 404 "error 404"; }
location /error/410 { return 410 "error 410"; }
location /error/429 { add_header Retry-After 5 always; return 429 "error 429"; }
location /error/503 { add_header Retry-After 5 always; return 503 "error 503"; }"""
_PROXY_CACHE = """
proxy_cache_path cache keys_zone=shield:10m max_size=%d inactive=1d use_temp_path=off;
upstream origin { server %s; keepalive 64; }"""
_PROXY = """location ~ ^/(?:content|relay)(/.*) {
    proxy_pass http://origin$1; proxy_http_version 1.1; proxy_set_header Connection "";
    proxy_cache shield; proxy_cache_key $1; proxy_cache_lock on; proxy_cache_revalidate on;
    proxy_cache_valid 404 410 429 503 10s; proxy_cache_background_update on;
    proxy_cache_use_stale error timeout updating http_429 http_500 http_502 http_503 http_504;
    open_file_cache off; add_header Cache-Status $upstream_cache_status always;
}"""
_TRIM_SECONDS = 60


class Traffic(NamedTuple):
    requests: int
    bytes: int


class Origin:
    """An nginx whose own log is the measure."""

    def __init__(self, url: str, root: Path) -> None:
        self.url, self.root = url, root
        self.bodies: dict[str, bytes] = {}

    def publish(self, folder: str, count: int, size: int) -> list[str]:
        (self.root / folder).mkdir(exist_ok=True)
        names = [f"{folder}/{number}" for number in range(count)]
        for name in names:
            self.bodies[name] = random.Random(name).randbytes(size)
            (self.root / name).write_bytes(self.bodies[name])
        return names

    def forget_traffic(self) -> None:
        (self.root / "log").write_bytes(b"")

    def traffic(self, prefix: str = "") -> Traffic:
        """The requests of any method for names with this prefix, and their bodies' bytes."""
        lines = (line.split() for line in (self.root / "log").read_text().splitlines())
        sizes = [int(size) for size, path in lines if path.startswith(f"/{prefix}")]
        return Traffic(len(sizes), sum(sizes))


class Cache(NamedTuple):
    urls: list[str]
    """A viewer tries these in turn."""
    hit_status: str
    """The Cache-Status that it gives a hit."""
    crash: Callable[[], None]
    trim: Callable[[], None] = lambda: None
    """Wait until it stores no more than CACHE_BYTES."""


@contextlib.contextmanager
def logging_origin() -> Iterator[Origin]:
    with tempfile.TemporaryDirectory() as root, nginx(_ORIGIN % {"root": root}, _LOG_FORMAT) as own:
        yield Origin(own.url, Path(root))


@contextlib.contextmanager
def our_cache(origin: Origin) -> Iterator[Cache]:
    """The cluster of `edgecdn up --origin`, with less storage and with a standby coordinator."""
    fleet = {"name": "edge", "count": SERVERS, "storage": f"{SERVER_BYTES} B", "streams": 256}
    keys = {"catalog.origin": origin.url, "cluster.fleet": [fleet]}
    with ClusterWithStandby(edgecdn.load_scenario("demo", keys), secrets.token_hex()) as cluster:
        cluster.wait_until_ready()
        cluster.add_standby()
        leader = cluster.children["coordinator"].process
        yield Cache(cluster.coordinator_urls, "edgecdn; hit", leader.kill)


@contextlib.contextmanager
def nginx_cache(origin: Origin, directives: str = "") -> Iterator[Cache]:
    with tempfile.TemporaryDirectory() as folder, reserved_port() as port:
        http = _PROXY_CACHE % (CACHE_BYTES, origin.url.removeprefix("http://"))
        proxy = ManagedNginx(Path(folder), port, directives + _PROXY, http)

        def restart() -> None:
            proxy.kill()
            proxy.start()

        def trim() -> None:
            """nginx's cache manager looks at the size only every ten seconds."""
            deadline = time.monotonic() + _TRIM_SECONDS
            while _bytes_in(Path(folder, "cache")) > CACHE_BYTES:
                assert time.monotonic() < deadline, "nginx did not trim its cache"
                time.sleep(0.2)

        proxy.start()
        try:
            yield Cache([proxy.url], "HIT", restart, trim)
        finally:
            proxy.kill()


def _bytes_in(folder: Path) -> int:
    total = 0
    for path in folder.iterdir():
        with contextlib.suppress(FileNotFoundError):
            total += path.stat().st_size
    return total
