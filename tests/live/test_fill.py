"""A fill and its readers, on a real disk."""

import asyncio
import contextlib
import hashlib
import random

import pytest

from cdn_core.protocol.contents import BLOCK_BYTES, Content, DamagedError
from cdn_core.protocol.files import in_order
from edge_server.passage import Passage
from edge_server.server import Server
from edge_server.shelf import Shelf

BODY = random.Random(1).randbytes(2 * BLOCK_BYTES)
CONTENT = Content(id="a", size=len(BODY), digest=hashlib.sha256(BODY).hexdigest(), type="x/y")


@pytest.fixture
def server(tmp_path):
    server = Server("edge/0", Shelf(tmp_path))
    server.storage, server.is_sized = len(BODY), True
    return server


async def arriving(piece):
    yield piece


@pytest.mark.parametrize("tail", [BODY[-9:], b"different"])
def test_readers_follow_a_fill_and_get_its_last_block_only_if_all_is_right(server, tail):
    async def follow():
        with contextlib.suppress(DamagedError), server.filling(CONTENT) as fill:
            readers = [Passage(server.incoming["a"][0].opened(), fill, None) for _ in range(2)]
            await fill.write(arriving(BODY[:-9]), CONTENT.size)
            assert [await reader.read(0) for reader in readers] == [BODY[:BLOCK_BYTES]] * 2
            reads = asyncio.gather(*(reader.read(1) for reader in readers), return_exceptions=True)
            await fill.write(arriving(tail), CONTENT.size)
            await asyncio.wait([reads], timeout=0.05)
            assert not reads.done()
        last = await reads
        for reader in readers:
            reader.close()
        return last

    is_right = BODY.endswith(tail)
    for last in asyncio.run(follow()):
        assert last == BODY[BLOCK_BYTES:] if is_right else isinstance(last, DamagedError)
    assert server.shelf.bytes == is_right * len(BODY)


def test_an_evicted_replica_serves_its_viewers_and_tickets_on_their_way(server, tmp_path):
    async def evict():
        with server.filling(CONTENT) as fill:
            await fill.write(arriving(BODY), CONTENT.size)
        with (
            pytest.raises(OSError, match="full"),
            server.filling(CONTENT.model_copy(update={"id": "b"})),
        ):
            pass
        early = server.find("a", CONTENT.version).opened()
        server.evict("a", 0.01)
        late = server.find("a", CONTENT.version).opened()
        in_order(int).result()
        assert list(tmp_path.iterdir()) == []
        while server.find("a", CONTENT.version):
            await asyncio.sleep(0.01)
        with contextlib.closing(early), contextlib.closing(late):
            assert await early.read(0) + await late.read(1) == BODY

    asyncio.run(evict())
