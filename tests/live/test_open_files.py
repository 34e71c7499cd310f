"""An edge's storage stays within half of a low open-file limit, and still serves every hit."""

import asyncio
import contextlib
import os
import resource

import pytest

from cdn_core.storage.files import in_order
from cdn_core.storage.source import BLOCK_BYTES, SourceError
from edge_server.server import Server
from edge_server.storage.disk_cache import DiskCache
from edge_server.storage.ram_cache import RamCache
from tests.live.test_fill import BODY, Trickle, content_of, read_all, store_replica

LIMIT = 256
MANY = 300


def open_files():
    return len(os.listdir("/dev/fd"))  # noqa: PTH208


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A server that takes its limit to be low. The test's own process may need more."""
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (LIMIT, LIMIT))
    server = Server("edge/0", DiskCache(tmp_path), RamCache(2**28))
    server.storage, server.before = 2 * MANY, open_files()
    return server


def assert_within_half(server):
    in_order(int).result()
    assert open_files() - server.before < LIMIT // 2


async def test_responses_under_way_and_the_ram_cache_leave_descriptors_for_more(server):
    bodies = {str(n): b"%03d" % n + BODY[:BLOCK_BYTES] for n in range(MANY // 2)}
    contents = [await store_replica(server, name, body) for name, body in bodies.items()]
    sources = [(each, server.open(each.id, each.version)[1]) for each in contents * 2]
    await asyncio.gather(*(source.read(0, 10) for _, source in sources))
    assert_within_half(server)
    for content, source in sources:
        assert await read_all(source, content.size) == bodies[content.id]


async def test_a_response_without_a_descriptor_never_reads_another_version(server):
    old = await store_replica(server, "a", BODY)
    server._ram = RamCache(0)
    *_, source = held = [server.open("a", old.version)[1] for _ in range(LIMIT)]
    await source.read(0, 10)
    await store_replica(server, "a", BODY[::-1])
    with pytest.raises(SourceError, match="evicted"):
        await source.read(BLOCK_BYTES, 10)
    assert await read_all(held[0], len(BODY)) == BODY


async def test_evicted_replicas_linger_only_while_descriptors_are_plenty(server):
    for name in map(str, range(MANY // 2)):
        await store_replica(server, name, name.encode())
        server.evict(name, 60)
    assert_within_half(server)
    first = content_of("0", b"0")
    assert await read_all(server.open("0", first.version)[1], 1) == b"0"


async def test_copies_wait_for_descriptors_and_a_pull_through_is_refused(server, tmp_path):
    async def copy(content, source):
        fill = server.begin_fill(content, may_be_followed=False).fill
        with contextlib.suppress(SourceError):
            await fill.download(source)
            server.keep(content)

    sources = {str(n): Trickle() for n in range(MANY // 2)}
    copies = asyncio.gather(*(copy(content_of(n, n.encode()), s) for n, s in sources.items()))
    await asyncio.sleep(0)
    assert_within_half(server)
    with pytest.raises(SourceError, match="open-file limit"):
        server.begin_fill(content_of("viewed", b"v"), may_be_followed=True)
    server.evict("149")
    for name, source in sources.items():
        source.pieces.put_nowait(name.encode())
    await copies
    in_order(int).result()
    assert set(server.disk.replicas) == sources.keys() - {"149"}
    assert len(list(tmp_path.iterdir())) == len(sources) - 1
