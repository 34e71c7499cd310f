"""Downloads from a cluster whose holders fail in every way."""

import asyncio
import errno
import json
import os
import shutil

import pytest

from cdn_core.errors import InputError
from edgecdn.download import holders
from tests.system.download.scripted import CENTER, SLICE, body_of, scripted

BODY = body_of(8 * SLICE + 17)


def files_beside(target):
    return sorted(each.name for each in target.parent.iterdir())


async def interrupted(get, cluster, after=4):
    """Leave a partial file with so many slices."""
    cluster.on_route = lambda count: setattr(cluster, "status", 404 if count >= after else None)
    with pytest.raises(InputError, match="answered 404"):
        await get(cluster.url, parallel=1)
    cluster.on_route = cluster.status = None
    cluster.asked.clear()


@pytest.mark.parametrize(
    ("size", "cut", "slices"), [(len(BODY), SLICE, 9), (2 * SLICE, SLICE, 2), (99, 0, 1), (0, 0, 1)]
)
async def test_each_byte_is_asked_for_once_and_checked(get, target, size, cut, slices):
    async with scripted(BODY[:size], slice_size=cut) as cluster:
        report = await get(cluster.url, parallel=3)
    assert target.read_bytes() == BODY[:size] and files_beside(target) == ["file"]
    assert (report.is_checked, report.slices, report.retries) == (True, slices, {})
    assert cluster.bytes_asked() == report.edge_bytes.total() == size
    assert cluster.most_open <= 3


async def test_slices_are_fetched_at_once(get):
    async with scripted(BODY, edges=dict.fromkeys("abcd", "stalling")) as cluster:
        download = asyncio.create_task(get(cluster.url, parallel=4))
        async with asyncio.timeout(10):
            while cluster.open_now < 4:
                await asyncio.sleep(0.01)
        download.cancel()
        await asyncio.wait([download])
    assert {name for name, _, _ in cluster.asked} == {*"abcd"}


@pytest.mark.parametrize(
    ("how", "kind"),
    [
        *((how, "failed") for how in ("dying", "busy", "redirecting", "misplaced")),
        *((how, "slow") for how in ("slow", "stalling", "frozen")),
        ("lying", "wrong"),
    ],
)
async def test_a_bad_holder_is_tried_once_and_then_avoided(get, target, impatient, how, kind):
    async with scripted(BODY, edges={"a": "honest", "b": how}) as cluster:
        report = await get(cluster.url, parallel=1)
    assert target.read_bytes() == BODY and report.is_checked and report.retries == {kind: 1}
    assert [name for name, _, _ in cluster.asked if name != "a"] == ["b"]
    assert report.received_bytes == len(BODY) + SLICE * (how == "lying")


async def test_a_silent_holder_fails_even_if_nothing_is_faster(get, target, monkeypatch, impatient):
    monkeypatch.setattr(holders, "SILENCE_SECONDS", 0.1)
    async with scripted(BODY[:99], slice_size=0, edges={"a": "frozen"}) as cluster:
        assert (await get(cluster.url)).retries["failed"] == 1
    assert target.read_bytes() == BODY[:99]


async def test_edges_that_are_equally_slow_are_kept(get, impatient, monkeypatch):
    """The viewer's own link may be the cause, and the data center would be no faster."""
    monkeypatch.setattr(holders, "_LEAST_GAIN_SECONDS", 0)
    edges = dict.fromkeys("abcd", "slow")
    async with scripted(BODY[:400], slice_size=100, edges=edges) as cluster:
        assert (await get(cluster.url)).retries == {}


async def test_the_data_center_sends_what_no_edge_sends_rightly(get, target):
    async with scripted(BODY, edges=dict.fromkeys("abcd", "lying")) as cluster:
        report = await get(cluster.url)
    assert target.read_bytes() == BODY and report.is_checked
    assert sum(name == CENTER for name, _, _ in cluster.asked) == 9


@pytest.mark.parametrize(("how", "why"), [("lying", "digest"), ("busy", "answered 503")])
async def test_no_file_appears_if_the_data_center_fails_too(get, target, impatient, how, why):
    async with scripted(BODY, edges={}, center=how) as cluster:
        with pytest.raises(InputError, match=f"cannot get bytes 0 to 99,999 of .*{why}") as caught:
            await get(cluster.url, parallel=1)
    assert not target.exists() and "ticket" not in str(caught.value)


async def test_a_coordinator_that_is_briefly_unavailable_is_waited_for(get, target):
    async with scripted(BODY, status=503) as cluster:
        asyncio.get_running_loop().call_later(0.1, setattr, cluster, "status", None)
        await get(cluster.url)
    assert target.read_bytes() == BODY


@pytest.mark.parametrize("how", ["lying", "dying"])
async def test_a_cold_slice_is_checked_once_its_digest_is_known(get, target, how):
    async with scripted(BODY, digests="late", edges={"a": "honest", "b": how}) as cluster:
        assert (await get(cluster.url)).is_checked
    assert target.read_bytes() == BODY


async def test_without_a_digest_only_the_data_center_is_believed(get, target, impatient):
    async with scripted(BODY, digests="never", edges={"a": "lying"}) as cluster:
        report = await get(cluster.url, parallel=9)
    assert target.read_bytes() == BODY
    assert (report.is_checked, report.unchecked_slices) == (False, 9)


@pytest.mark.parametrize("size", [len(BODY), SLICE + 1])
async def test_a_change_midway_starts_the_download_over(get, target, size):
    async with scripted(BODY) as cluster:
        new = body_of(size, seed=1)
        cluster.on_route = lambda count: count == 5 and setattr(cluster, "body", new)
        report = await get(cluster.url, parallel=2)
    assert target.read_bytes() == new and "has changed" in report.notes[0]


async def test_a_content_that_keeps_changing_is_given_up(get, target):
    async with scripted(BODY) as cluster:
        cluster.on_route = lambda count: setattr(cluster, "body", body_of(len(BODY), count))
        with pytest.raises(InputError, match="changed 3 times"):
            await get(cluster.url)
    assert not target.exists()


async def test_a_second_run_fetches_only_what_is_missing_or_damaged(get, target):
    async with scripted(BODY) as cluster:
        await interrupted(get, cluster)
        assert files_beside(target) == ["file.edgecdn-part", "file.edgecdn-state"]
        with target.with_suffix(".edgecdn-part").open("r+b") as part:
            part.seek(SLICE + 5)
            part.write(b"damage")
        with target.with_suffix(".edgecdn-state").open("a") as state:
            state.write('{"start": -1, "length": 5, "sha256": "", "is_checked": true}\n{"sta')
        report = await get(cluster.url)
    assert target.read_bytes() == BODY and files_beside(target) == ["file"]
    assert report.resumed_bytes == 3 * SLICE == len(BODY) - cluster.bytes_asked()


async def test_a_whole_content_resumes_within_its_only_slice(get, target):
    async with scripted(BODY, slice_size=0, edges={"a": "dying"}) as cluster:
        await interrupted(get, cluster, after=1)
        report = await get(cluster.url)
    assert target.read_bytes() == BODY and report.is_checked
    assert 0 < report.resumed_bytes == len(BODY) - report.received_bytes


@pytest.mark.parametrize("change", [{"body": body_of(len(BODY), 1)}, {"slice_size": 70_000}])
async def test_nothing_is_resumed_from_another_version_or_cut(get, target, change):
    async with scripted(BODY) as cluster:
        await interrupted(get, cluster)
        vars(cluster).update(change)
        assert (await get(cluster.url)).resumed_bytes == 0
    assert target.read_bytes() == cluster.body


@pytest.mark.parametrize("state", [b"", b"\xff\x00[", b"[]\n", b'{"format": 1, "size": "x"}\n'])
async def test_an_unreadable_journal_starts_over(get, target, state):
    async with scripted(BODY) as cluster:
        await interrupted(get, cluster)
        target.with_suffix(".edgecdn-state").write_bytes(state)
        assert (await get(cluster.url)).resumed_bytes == 0
    assert target.read_bytes() == BODY


async def test_a_journal_of_a_later_format_is_left_alone(get, target):
    (state := target.with_suffix(".edgecdn-state")).write_text(text := json.dumps({"format": 2}))
    async with scripted(BODY) as cluster:
        with pytest.raises(InputError, match="has format 2, from a later edgecdn"):
            await get(cluster.url)
    assert state.read_text() == text


async def test_a_file_is_replaced_only_on_request_even_if_it_appears_midway(get, target):
    async with scripted(BODY) as cluster:
        cluster.on_route = lambda count: count == 2 and target.write_text("mine")
        for _ in range(2):
            with pytest.raises(InputError, match="exists; replace it with --force"):
                await get(cluster.url)
        assert target.read_text() == "mine"
        assert (await get(cluster.url, may_replace=True)).received_bytes == 0
    assert target.read_bytes() == BODY and files_beside(target) == ["file"]


async def test_two_runs_do_not_share_a_file(get, target):
    async with scripted(BODY) as cluster:
        first, second = await asyncio.gather(
            get(cluster.url), get(cluster.url), return_exceptions=True
        )
    assert first.is_checked and "another edgecdn get is writing" in str(second)
    assert target.read_bytes() == BODY


async def test_a_disk_without_room_is_refused_before_any_byte(get, target, monkeypatch):
    usage = shutil.disk_usage(target.parent)._replace(free=SLICE)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    async with scripted(BODY) as cluster:
        with pytest.raises(InputError, match="needs 800 kB more, and its disk has 100 kB free"):
            await get(cluster.url)
    assert cluster.asked == files_beside(target) == []


async def test_a_disk_that_fills_blames_no_holder_and_can_be_resumed(get, target, monkeypatch):
    def pwrite(descriptor, data, offset, real=os.pwrite):
        if offset >= 2 * SLICE:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(descriptor, data[:30_000], offset)

    async with scripted(BODY) as cluster:
        with monkeypatch.context() as patch:
            patch.setattr(os, "pwrite", pwrite)
            with pytest.raises(InputError, match=r"cannot write .*file: No space left"):
                await get(cluster.url, parallel=1)
        assert len(cluster.asked) == 3
        assert (await get(cluster.url)).resumed_bytes == 2 * SLICE
    assert target.read_bytes() == BODY


async def test_only_the_coordinator_gets_the_credentials(get, target):
    async with scripted(BODY) as cluster:
        await get(cluster.url.replace("//", "//ann:p%40ss@"))
    assert {fields["authorization"] for fields in cluster.routed} == {"Basic YW5uOnBAc3M="}
    assert not any("authorization" in fields for _, _, fields in cluster.asked)
