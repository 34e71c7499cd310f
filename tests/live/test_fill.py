"""A fill, its readers and the RAM cache, on a real disk."""

import asyncio
import hashlib
import os
import random

import pytest

from cdn_core.protocol.contents import Content
from cdn_core.storage.blocks import DamagedError
from cdn_core.storage.files import in_order
from cdn_core.storage.source import BLOCK_BYTES, FileSlice, Source, SourceError, WrongBytesError
from edge_server.server import Server
from edge_server.storage.disk_cache import DiskCache
from edge_server.storage.ram_cache import RamCache

BODY = random.Random(1).randbytes(2 * BLOCK_BYTES)


class Trickle(Source):
    def __init__(self, *pieces):
        self.pieces = asyncio.Queue()
        for piece in pieces:
            self.pieces.put_nowait(piece)

    async def read(self, offset, most):
        return await self.pieces.get()


def content_of(name, body):
    return Content(id=name, size=len(body), digest=hashlib.sha256(body).hexdigest(), type="x/y")


async def store_replica(server, name, body):
    content = content_of(name, body)
    await server.begin_fill(content, may_be_followed=False).fill.download(Trickle(body))
    server.keep(content)
    return content


async def read_all(source, size):
    body = b""
    while len(body) < size:
        piece = await source.read(len(body), size)
        is_file = isinstance(piece, FileSlice)
        body += os.pread(piece.descriptor, piece.length, piece.offset) if is_file else piece
    return body


def server_in(folder, ram):
    server = Server("edge/0", DiskCache(folder), ram)
    server.storage, server.is_sized = len(BODY), True
    return server


@pytest.fixture
def server(tmp_path):
    return server_in(tmp_path, RamCache(0))


@pytest.mark.parametrize("verdict", [None, WrongBytesError("wrong"), SourceError("missing")])
async def test_readers_follow_a_fill_and_get_its_last_block_only_if_all_is_right(server, verdict):
    content, source = content_of("a", BODY), Trickle(BODY[:100])
    fill = server.begin_fill(content, may_be_followed=True).fill
    download = asyncio.create_task(fill.download(source))
    readers = [server.open("a", content.version)[1] for _ in range(2)]
    assert [await reader.read(10, 1000) for reader in readers] == [BODY[10:100]] * 2
    last = (reader.read(BLOCK_BYTES, BLOCK_BYTES) for reader in readers)
    reads = asyncio.gather(*last, return_exceptions=True)
    source.pieces.put_nowait(BODY[100:])
    await download
    await asyncio.wait([reads], timeout=0.05)
    assert not reads.done()
    fill.end(verdict)
    for outcome in await reads:
        assert type(outcome) is type(verdict) if verdict else outcome == BODY[BLOCK_BYTES:]


async def test_a_copy_from_a_peer_cannot_be_followed(server):
    content = content_of("a", BODY)
    server.begin_fill(content, may_be_followed=False)
    assert server.open("a", content.version) is None


async def test_an_evicted_replica_serves_its_viewers_and_tickets_on_their_way(server, tmp_path):
    version = (await store_replica(server, "a", BODY)).version
    with pytest.raises(SourceError, match="full"):
        server.begin_fill(content_of("b", BODY), may_be_followed=False)
    _, early = server.open("a", version)
    server.evict("a", 0.01)
    _, late = server.open("a", version)
    in_order(int).result()
    assert list(tmp_path.iterdir()) == []
    while server.open("a", version):
        await asyncio.sleep(0.01)
    assert await read_all(early, len(BODY)) == await read_all(late, len(BODY)) == BODY


@pytest.mark.parametrize("size", [20_000, len(BODY)])
async def test_replicas_share_one_copy_in_ram_and_each_is_checked_by_itself(tmp_path, size):
    ram, body = RamCache(10 * len(BODY)), BODY[:size]
    sound, rotten = (server_in(tmp_path / name, ram) for name in "01")
    for server in (sound, rotten):
        version = (await store_replica(server, "a", body)).version
        for _ in range(3):
            assert await read_all(server.open("a", version)[1], size) == body
    assert ram.used == size
    _, under_way = rotten.open("a", version)
    await asyncio.sleep(0.02)  # A file's times move in steps of a few milliseconds.
    with rotten.disk.path("a").open("r+b") as file:
        file.write(b"rot")
    assert await read_all(under_way, size) == body
    with pytest.raises(DamagedError):
        await read_all(rotten.open("a", version)[1], size)
    assert await read_all(sound.open("a", version)[1], size) == body
