import asyncio
import contextlib
import time
from datetime import UTC, datetime

import pytest

from cdn_core import clock
from cdn_core.errors import InputError
from cdn_core.web.delivery import Delivery
from edge_server.meter import Meter


def at(*moment):
    return clock.replaced(time.monotonic, datetime(*moment, tzinfo=UTC).timestamp)


async def send(meter, size, sent=None):
    async def respond():
        return Delivery(size if sent is None else sent, 0)

    return await meter.counting(size, respond)


async def test_a_response_begins_only_if_all_of_it_fits(tmp_path):
    meter = Meter(tmp_path / "month.json", 1000)
    assert await send(meter, 600, sent=100) and await send(meter, 600) and not meter.is_capped
    assert await send(meter, 600) is None
    assert meter.is_capped and meter.sent_bytes == 700
    meter.close()
    assert Meter(tmp_path / "month.json", 1000).is_capped
    assert not Meter(tmp_path / "month.json", 2000).is_capped


async def test_a_kill_in_mid_body_counts_that_body(tmp_path):
    async def respond():
        assert 400_000 <= Meter(tmp_path / "month.json").sent_bytes <= 401_000
        return Delivery(1, 0)

    assert await Meter(tmp_path / "month.json", 10**6).counting(400_000, respond)


async def test_a_capped_edge_returns_when_the_month_turns_in_utc(tmp_path):
    with at(2026, 12, 31, 23, 59, 59):
        meter = Meter(tmp_path / "month.json", 1000)
        await send(meter, 990)
        assert meter.is_capped and meter.next_month == datetime(2027, 1, 1, tzinfo=UTC)
        meter.close()
    with at(2026, 11, 30):
        assert Meter(tmp_path / "month.json", 1000).is_capped
    with at(2027, 1, 1):
        keeping = asyncio.create_task(meter.keep_current())
        await asyncio.wait_for(meter.until_room(), 10)
        assert (meter.month, meter.sent_bytes) == ("2027-01", 0)
        keeping.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await keeping


@pytest.mark.parametrize(
    ("text", "why"), [('{"format": 2}', "upgrade"), ("{", "damaged"), ('{"month": "x"}', "damaged")]
)
def test_a_record_that_cannot_be_read_is_refused_and_left_alone(tmp_path, text, why):
    (path := tmp_path / "month.json").write_text(text)
    with pytest.raises(InputError, match=why):
        Meter(path)
    assert path.read_text() == text
