import asyncio
import contextlib
import time
from datetime import UTC, datetime

import pytest

from cdn_core import clock
from cdn_core.errors import InputError
from edge_server.storage.monthly_quota import MonthlyQuota


def at(*moment):
    return clock.replaced(time.monotonic, datetime(*moment, tzinfo=UTC).timestamp)


async def send(quota, size, sent=None):
    if has_room := quota.reserve(size):
        assert await quota.write_ahead()
        quota.settle(size, size if sent is None else sent)
    return has_room


async def test_a_response_begins_only_if_all_of_it_fits(tmp_path):
    quota = MonthlyQuota(tmp_path / "month.json", 1000)
    assert await send(quota, 600, sent=100) and await send(quota, 600) and not quota.is_capped
    assert not await send(quota, 600)
    assert quota.is_capped and quota.sent_bytes == 700
    quota.close()
    assert MonthlyQuota(tmp_path / "month.json", 1000).is_capped
    assert not MonthlyQuota(tmp_path / "month.json", 2000).is_capped


async def test_a_kill_in_mid_body_counts_that_body(tmp_path):
    quota = MonthlyQuota(tmp_path / "month.json", 10**6)
    assert quota.reserve(400_000) and await quota.write_ahead()
    assert 400_000 <= MonthlyQuota(tmp_path / "month.json").sent_bytes <= 401_000


async def test_a_capped_edge_returns_when_the_month_turns_in_utc(tmp_path):
    with at(2026, 12, 31, 23, 59, 59):
        quota = MonthlyQuota(tmp_path / "month.json", 1000)
        await send(quota, 990)
        assert quota.is_capped and quota.next_month == datetime(2027, 1, 1, tzinfo=UTC)
        quota.close()
    with at(2026, 11, 30):
        assert MonthlyQuota(tmp_path / "month.json", 1000).is_capped
    with at(2027, 1, 1):
        keeping = asyncio.create_task(quota.keep_current())
        async with asyncio.timeout(10):
            await quota.until_room()
        assert (quota.month, quota.sent_bytes) == ("2027-01", 0)
        keeping.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await keeping


@pytest.mark.parametrize(
    ("text", "why"), [('{"format": 2}', "upgrade"), ("{", "damaged"), ('{"month": "x"}', "damaged")]
)
def test_a_record_that_cannot_be_read_is_refused_and_left_alone(tmp_path, text, why):
    (path := tmp_path / "month.json").write_text(text)
    with pytest.raises(InputError, match=why):
        MonthlyQuota(path)
    assert path.read_text() == text
