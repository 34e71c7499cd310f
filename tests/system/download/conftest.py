import pytest

from edgecdn.download import holders, sliced
from edgecdn.download.address import Address
from edgecdn.download.downloading import download
from edgecdn.download.partial_file import PartialFile
from edgecdn.download.report import Report


@pytest.fixture
def target(tmp_path):
    return tmp_path / "file"


@pytest.fixture
def get(target):
    async def get(url, parallel=4, may_replace=False):
        with PartialFile(target, may_replace=may_replace) as file:
            await download(Address.parse(url), file, parallel, report := Report())
        return report

    return get


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(holders, "_TICK_SECONDS", 0.025)
    monkeypatch.setattr(sliced, "PATIENCE_SECONDS", 0.05)
    monkeypatch.setattr(sliced, "DIGEST_SECONDS", 0.05)
