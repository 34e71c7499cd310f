"""An edge's store has one file for each replica, and converts a store of format 1 to that."""

import asyncio
import contextlib
import errno
import hashlib
import itertools
import json
import os
import shutil
from pathlib import Path

import pytest

from cdn_core.errors import InputError
from cdn_core.storage.blocks import FileSource
from edge_server.server import Server
from edge_server.storage import migration, replica_file
from edge_server.storage.ram_cache import RamCache
from edge_server.storage.store import Store
from tests.compatibility.facts import RELEASES
from tests.live.test_fill import BODY, Trickle, content_of, read_all, store_replica

SAMPLES = [path.parent for release in RELEASES for path in sorted(release.rglob("store.json"))]


class Crash(BaseException):
    pass


def recorded_in(sample):
    """The digest of each replica of a released store, by server and id."""
    records = (
        (path.parent.name, json.loads(path.read_bytes())) for path in sample.glob("*/*.json")
    )
    return {(int(s), each["content"]["id"]): each["content"]["digest"] for s, each in records}


def served_from(folder):
    """The digest of the bytes that each replica gives, once the store is opened."""
    with contextlib.closing(Store(folder, None)) as store:
        return {
            (server, name): hashlib.sha256(
                asyncio.run(read_all(FileSource(stored), stored.content.size))
            ).hexdigest()
            for server, disk in enumerate(store.disks)
            for name, stored in disk.replicas.items()
        }


def assert_converted(folder, sample):
    assert served_from(folder) == (recorded := recorded_in(sample))
    assert len(list(folder.glob("*/*"))) == len(recorded) > 0
    node = json.loads((sample / "store.json").read_text())["node"]
    assert json.loads((folder / "store.json").read_text()) == {"format": 2, "node": node}


@pytest.fixture
def sample():
    return max(SAMPLES, key=lambda each: len(recorded_in(each)))


@pytest.fixture(autouse=True)
def syncs(monkeypatch):
    """A real sync would wait for whatever else this machine is writing."""
    monkeypatch.setattr(os, "sync", lambda: calls.append("sync"))
    return (calls := [])


@pytest.mark.parametrize("released", SAMPLES, ids=lambda path: path.parent.name)
def test_a_released_store_is_converted_whole(released, tmp_path):
    assert_converted(shutil.copytree(released, tmp_path / "store"), released)


def test_a_conversion_goes_on_after_a_crash_at_any_step(sample, tmp_path, monkeypatch, syncs):
    append, unlink = migration._append, Path.unlink

    def crash_if_due():
        if next(steps) == last:
            raise Crash

    def append_in_halves(path, old):
        with path.open("ab") as file:
            file.write(b'{"id":')
        crash_if_due()
        append(path, old)
        crash_if_due()

    def unlink_after_a_sync(path, **options):
        assert syncs
        crash_if_due()
        unlink(path, **options)

    for last in range(3 * len(recorded_in(sample))):
        folder, steps = shutil.copytree(sample, tmp_path / str(last)), itertools.count()
        syncs.clear()
        with monkeypatch.context() as patch, pytest.raises(Crash):
            patch.setattr(migration, "_append", append_in_halves)
            patch.setattr(Path, "unlink", unlink_after_a_sync)
            Store(folder, None)
        assert json.loads((folder / "store.json").read_text())["format"] == 2
        assert_converted(folder, sample)


def test_a_conversion_on_a_full_disk_uses_the_room_of_the_old_records(
    sample, tmp_path, monkeypatch
):
    folder, append, appended = shutil.copytree(sample, tmp_path / "s"), migration._append, []

    def append_if_there_is_room(path, old):
        if sum(each.with_suffix(".json").exists() for each in appended) >= 2:
            raise OSError(errno.ENOSPC, "the disk is full")
        append(path, old)
        appended.append(path)

    monkeypatch.setattr(migration, "_append", append_if_there_is_room)
    assert_converted(folder, sample)


def test_damaged_replicas_of_format_1_are_dropped_even_without_a_header(sample, tmp_path):
    folder = shutil.copytree(sample, tmp_path / "store")
    short, gone, torn, unfinished = sorted(folder.glob("*/*.json"))[:4]
    short.with_suffix("").write_bytes(b"s")
    gone.with_suffix("").unlink()
    torn.write_text("{")
    unfinished.unlink()
    (folder / "store.json").unlink()
    served, recorded = served_from(folder), recorded_in(sample)
    assert served.items() < recorded.items()
    assert len(served) == len(list(folder.glob("*/*"))) == len(recorded) - 4


def test_a_store_of_a_later_format_is_refused_and_left_alone(sample, tmp_path):
    folder = shutil.copytree(sample, tmp_path / "store")
    (folder / "store.json").write_text('{"format": 3, "node": "n"}')
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    with pytest.raises(InputError, match="has format 3; upgrade"):
        Store(folder, None)
    assert before == {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_each_replica_is_one_file_whatever_the_length_of_its_record(tmp_path):
    bodies = {"empty": b"", "two blocks": BODY, "é/" * 900: b"a long id"}
    with contextlib.closing(Store(tmp_path, 1)) as store:
        server = Server("edge/0", store.disks[0], RamCache(0))
        server.storage = 9
        asyncio.run(store_replica(server, "two blocks", BODY))
        asyncio.run(store_replica(server, "é/" * 900, b"a long id"))
        server.begin_fill(empty := content_of("empty", b""), may_be_followed=False)
        server.keep(empty)
    digests = {(0, name): hashlib.sha256(body).hexdigest() for name, body in bodies.items()}
    assert served_from(tmp_path) == digests
    assert len(list((tmp_path / "0").iterdir())) == len(bodies)


def test_a_half_finished_copy_that_looks_like_a_replica_is_not_taken_for_one(tmp_path):
    record = replica_file.record_of(content_of("a", b""), [])
    body = replica_file.with_footer(record)
    with contextlib.closing(Store(tmp_path, 1)) as store:
        server = Server("edge/0", store.disks[0], RamCache(0))
        server.storage = 9
        fill = server.begin_fill(content_of("a", body), may_be_followed=False).fill
        asyncio.run(fill.download(Trickle(body)))
    assert served_from(tmp_path) == {}
    assert list((tmp_path / "0").iterdir()) == []
