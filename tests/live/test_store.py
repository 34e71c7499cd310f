"""Opening an edge's store."""

import asyncio
import contextlib
import hashlib

from cdn_core.protocol.contents import Content
from edge_server.server import Server
from edge_server.store import Store, first_free_store


def test_processes_that_share_a_folder_each_find_a_store_again(tmp_path):
    def names():
        stores = [first_free_store(tmp_path / "edge", 1) for _ in range(3)]
        for store in stores:
            store.close()
        return [store.node for store in stores]

    first = names()
    assert len(set(first)) == 3
    assert names() == first


def test_only_whole_replicas_are_reopened_and_other_files_of_ours_are_removed(tmp_path):
    async def fill(server, name):
        async def body():
            yield name.encode()

        digest = hashlib.sha256(name.encode()).hexdigest()
        with server.filling(Content(id=name, size=len(name), digest=digest, type="x/y")) as fill:
            await fill.write(body(), len(name))

    with contextlib.closing(Store(tmp_path, 1)) as store:
        server, path = Server("edge/0", store.shelves[0]), store.shelves[0].path
        server.storage = 9
        for name in ("whole", "short", "no bytes", "no record", "torn record"):
            asyncio.run(fill(server, name))
    path("short").write_bytes(b"s")
    path("no bytes").unlink()
    path("no record").with_suffix(".json").unlink()
    path("torn record").with_suffix(".json").write_text("{")
    (notes := tmp_path / "0/notes.txt").touch()
    with contextlib.closing(Store(tmp_path, 1)) as store:
        assert list(store.shelves[0].blobs) == ["whole"]
        assert asyncio.run(store.shelves[0].blobs["whole"].read(0)) == b"whole"
    kept = {path("whole"), path("whole").with_suffix(".json"), notes}
    assert set(notes.parent.iterdir()) == kept
