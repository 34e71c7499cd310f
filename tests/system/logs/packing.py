"""Packs files into archives and folders, and the sample log into Parquet."""

import io
import tarfile
import zipfile

import polars as pl

from tests.traces.samples import REQUESTS, moment

TABLE = pl.DataFrame(
    {
        "time": [moment(t) for t, _, _ in REQUESTS],
        "url": [f"/v/{c}.ts" for _, c, _ in REQUESTS],
        "bytes": [size for _, _, size in REQUESTS],
    }
)


def zipped(files):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def tarred(files):
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(f"./{name}")
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return data.getvalue()


def written(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder


def parquet(table):
    table.write_parquet(data := io.BytesIO(), row_group_size=50)
    return data.getvalue()
