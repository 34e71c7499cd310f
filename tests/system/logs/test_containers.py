"""Logs in folders, in zip and tar archives, and in Parquet files."""

import bz2
import gzip
import json
import lzma
import os

import polars as pl
import pytest
import zstandard

import edgecdn
from cdn_core.traces import streams
from edgecdn import InputError
from tests.system.logs.packing import TABLE, parquet, tarred, written, zipped
from tests.traces.samples import REQUESTS, START, assert_is_the_sample, clf_line

LINES = [clf_line(*request) + "\n" for request in REQUESTS]
LOGS = {
    "nginx/access.log": "".join(LINES[80:]).encode(),
    "nginx/old/access.log.1.zst": zstandard.compress("".join(LINES[40:80]).encode()),
    "nginx/old/access.log.2.gz": gzip.compress("".join(LINES[:40]).encode()),
    "nginx/empty.log": b"",
}
OTHERS = {
    "README.md": f"Each line is like this:\n{LINES[0]}".encode(),
    "about.txt": f"Exported on 2025-01-13.\nAn example:\n{LINES[0]}".encode(),
    "SHA256SUMS": b"0a1b2c  nginx/access.log\n",
    "logo.png": b"\x89PNG\r\n\x1a\n" + bytes(range(256)) * 20,
    "meta.json": b'{\n "exported": "2025-01-13T10:00:00Z",\n "files": 3\n}\n',
    "files.csv": b"file,bytes,created\n" + b"a.log,9,2025-01-13\nb.log.1.gz,7,2025-01-12\n",
    "nginx/site.err": b'2025/01/13 10:00:00 [error] 7#7: open() "/srv/a" failed\n' * 5,
    "nginx/._access.log": b"\0\5\26\7",
}


PACKINGS = {
    "zip": zipped,
    "tar": tarred,
    "tar.xz": lambda files: lzma.compress(tarred(files)),
    "tar.bz2": lambda files: bz2.compress(tarred(files)),
    "zip in tar.gz": lambda files: gzip.compress(tarred({"a.zip": zipped(files)})),
    "tar.zst in zip": lambda files: zipped({"a.tar.zst": zstandard.compress(tarred(files))}),
    "joined tars": lambda files: b"".join(tarred({name: files[name]}) for name in files),
}


def assert_has_only_the_logs(trace):
    assert_is_the_sample(trace)
    (note,) = trace.notes
    assert [name for name in OTHERS | LOGS if name in note] == list(OTHERS)
    assert (trace.format, trace.skipped) == ("clf", {})


@pytest.mark.parametrize("packing", PACKINGS)
def test_an_archives_logs_are_read_and_its_other_files_are_named(read, packing):
    assert_has_only_the_logs(read(PACKINGS[packing](OTHERS | LOGS)))


def test_a_folder_is_read_like_an_archive(tmp_path):
    assert_has_only_the_logs(edgecdn.read_trace(written(tmp_path, OTHERS | LOGS)))


def test_a_plan_that_was_saved_beside_its_log_is_no_request(tmp_path):
    plan = {"log": {"start": 1.7e9, "end": 1.71e9}, "backtest": {"split": 1.705e9}}
    plan |= {"made": "2025-01-13", "bytes": 10**11, "scenario_file": "/srv/plan.toml"}
    text = json.dumps(plan, indent=1).replace(".0", "")
    trace = edgecdn.read_trace(written(tmp_path, LOGS | {"plan.json": text.encode()}))
    assert_is_the_sample(trace)
    assert "plan.json" in trace.notes[0]


def test_links_and_pipes_in_a_folder_add_nothing(tmp_path):
    written(tmp_path, LOGS)
    (tmp_path / "loop").symlink_to(tmp_path)
    (tmp_path / "today").symlink_to(tmp_path / "nginx/access.log")
    (tmp_path / "gone").symlink_to(tmp_path / "nothing")
    os.mkfifo(tmp_path / "pipe")
    assert_is_the_sample(edgecdn.read_trace(tmp_path))


def test_a_member_that_resembles_a_log_is_never_skipped(read):
    doubtful = "time,page_url,video_url\n" + "".join(f"{START + i},/p{i},/v{i}\n" for i in range(9))
    with pytest.raises(InputError, match=r"b\.csv: cannot tell .* set id_column"):
        read(zipped(LOGS | {"b.csv": doubtful}))


def test_an_archive_without_logs_says_what_it_has(read):
    with pytest.raises(InputError, match=r"no requests.*README\.md"):
        read(zipped(OTHERS))


@pytest.mark.parametrize(
    "data",
    [
        zipped(LOGS)[:-30],
        zipped(LOGS)[:60] + b"\xff" * 20 + zipped(LOGS)[80:],
        tarred(LOGS)[:1000],
        tarred(LOGS).replace(b"access.log.2", b"access.log.3"),
        parquet(TABLE)[:-20],
    ],
    ids=["cut zip", "changed zip", "cut tar", "changed header", "cut parquet"],
)
def test_damage_is_refused(read, data):
    with pytest.raises(InputError, match="damaged"):
        read(data)


@pytest.mark.parametrize("pack", [zipped, lambda files: gzip.compress(tarred(files))])
def test_the_members_of_an_archive_share_its_limits(read, monkeypatch, pack):
    archive = pack({f"{i}.log": "".join(LINES).encode() for i in range(4)})
    with pytest.raises(InputError, match="max_gigabytes"):
        read(archive, max_gigabytes=2e-5)
    monkeypatch.setattr(streams, "_RATIO_APPLIES_FROM", 20_000)
    with pytest.raises(InputError, match="max_ratio"):
        read(archive, max_ratio=2)


def test_a_parquet_file_obeys_the_limits(read):
    with pytest.raises(InputError, match="max_gigabytes"):
        read(parquet(TABLE.with_columns(url=pl.lit("/" + "a" * 1000))), max_gigabytes=2e-5)


def test_endless_nesting_and_workbooks_are_refused(read):
    data = LINES[0].encode()
    for _ in range(8):
        data = zipped({"a.zip": data})
    with pytest.raises(InputError, match="layers"):
        read(data)
    with pytest.raises(InputError, match="workbook"):
        read(zipped({"[Content_Types].xml": "<a/>"}))


@pytest.mark.parametrize(
    "columns",
    [
        [pl.all()],
        [pl.col("time").dt.convert_time_zone("Asia/Kolkata"), "url", "bytes"],
        [pl.col("time").dt.replace_time_zone(None).dt.cast_time_unit("ns"), "url", "bytes"],
        [pl.col("time").dt.epoch("ms"), pl.col("url").cast(pl.Categorical), "bytes"],
        [pl.col("time").dt.date().alias("day"), pl.col("time").dt.time(), "url", "bytes"],
        ["time", pl.col("url").cast(pl.Binary), pl.col("bytes").cast(pl.Float32)],
        ["time", "url", pl.col("bytes").cast(pl.Decimal(20, 0)), pl.concat_list("url").alias("x")],
        ["time", pl.struct(pl.struct("url").alias("request"), "bytes").alias("http")],
    ],
    ids=range(8),
)
def test_parquet_columns_may_have_any_type(read, columns):
    assert_is_the_sample(read(parquet(TABLE.select(columns))))


def test_a_parquet_duration_has_its_own_unit(read):
    trace = read(parquet(TABLE.with_columns(duration=pl.duration(milliseconds=1500))))
    assert set(trace.durations.tolist()) == {1.5}


def test_the_folders_of_a_partitioned_table_are_columns(tmp_path):
    files = {"_SUCCESS": b"", "day=14/status=404/0.parquet": parquet(TABLE.head(0))}
    for (day,), part in TABLE.group_by(pl.col("time").dt.day()):
        data = parquet(part.with_columns(pl.col("time").dt.time()))
        files[f"year=2025/month=1/day={day}/status=200/0.parquet"] = data
    files["year=2025/month=1/day=13/status=404/0.parquet"] = parquet(TABLE.head(3))
    trace = edgecdn.read_trace(written(tmp_path, files))
    assert_is_the_sample(trace)
    assert trace.skipped == {"other status": 3}


@pytest.mark.parametrize("place", [33, 50], ids=["its comment's length", "its name's end"])
def test_a_zip_whose_list_of_files_hides_a_log_is_refused(tmp_path, place):
    data = bytearray(zipped({"a.log": "".join(LINES[:40]).encode(), "b.log": LINES[40].encode()}))
    data[data.index(b"PK\x01\x02") + place] = ord("/")
    (path := tmp_path / "logs.zip").write_bytes(data)
    with pytest.raises(InputError, match="list of files is corrupt"):
        edgecdn.read_trace(path)
