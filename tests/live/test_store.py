"""Opening an edge's store."""

import asyncio
import contextlib

from cdn_core.storage.blocks import FileSource
from edge_server.server import Server
from edge_server.storage.ram_cache import RamCache
from edge_server.storage.store import Store, first_free_store
from tests.live.test_fill import store_replica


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
    with contextlib.closing(Store(tmp_path, 1)) as store:
        server, path = Server("edge/0", store.disks[0], RamCache(0)), store.disks[0].path
        server.storage = 9
        for name in ("whole", "short", "no bytes", "no record", "torn record", "unfinished", "rot"):
            asyncio.run(store_replica(server, name, name.encode()))
    path("short").write_bytes(path("short").read_bytes()[1:])
    path("no bytes").unlink()
    path("no record").write_bytes(b"no record")
    path("torn record").write_bytes(path("torn record").read_bytes()[:-20])
    path("unfinished").rename(path("unfinished").with_suffix(".part"))
    path("rot").write_bytes(path("rot").read_bytes().replace(b"x/y", b"x/z"))
    path("misnamed").write_bytes(path("whole").read_bytes())
    (notes := tmp_path / "0/notes.txt").touch()
    with contextlib.closing(Store(tmp_path, 1)) as store:
        assert list(store.disks[0].replicas) == ["whole"]
        assert asyncio.run(FileSource(store.disks[0].replicas["whole"]).read(0, 9)) == b"whole"
    assert set(notes.parent.iterdir()) == {path("whole"), notes}
