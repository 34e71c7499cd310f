"""What the slices of a content cost its origin, and that no origin can get two versions mixed."""

import asyncio
import contextlib
import gc
import gzip
import itertools
import os
import random
import threading
import time
from email.utils import formatdate
from pathlib import Path

import pytest

from cdn_core.http_caching.errors import HttpError
from cdn_core.protocol.data_center_link import NOT_STORED_BECAUSE, Purge
from cdn_core.slices import Span, slice_id
from data_center.gateway import cursors
from tests.origins import Page, Site
from tests.system.gateway.alone import SLICE, Gateway, slice_reports
from tests.tickets import read_leg

OLD, NEW = (random.Random(seed).randbytes(7 * SLICE + 1234) for seed in (1, 2))
LONG_AGO = formatdate(1_600_000_000, usegmt=True)
FRESH = {"Cache-Control": "max-age=600"}
GZIP = "accept-encoding", "gzip"
A_RANGE = "range", "bytes=5-9"


@pytest.fixture
def site():
    with Site() as site:
        yield site


@pytest.fixture
async def gateway(site):
    async with contextlib.aclosing(Gateway(site.url)) as gateway:
        yield gateway


@pytest.fixture
def files(monkeypatch, tmp_path):
    """A function that lists the gateway's temporary files, which have no names."""
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    descriptors = Path("/proc/self/fd")
    return lambda: [
        each for each in descriptors.iterdir() if os.path.realpath(each).startswith(str(tmp_path))
    ]


def old(**options):
    return Page(OLD, modified=LONG_AGO, **options)


def ranges_asked(site, name="a"):
    return [each["Range"] for each in site.gets(name)]


def of_slice(index):
    return f"bytes={index * SLICE}-{min((index + 1) * SLICE, len(OLD)) - 1}"


def piece(index):
    return OLD[index * SLICE : (index + 1) * SLICE]


async def until(condition):
    async with asyncio.timeout(10):
        while not condition():
            await asyncio.sleep(0.01)


async def test_a_lookup_asks_for_the_first_slice_and_each_slice_is_fetched_once(site, gateway):
    site.pages["a"] = old()
    found = await gateway.ask("a")
    assert (found.response.slice_size, found.content.size, found.content.digest) == (
        SLICE,
        len(OLD),
        "",
    )
    assert ranges_asked(site) == [of_slice(0)]
    assert await asyncio.gather(*(gateway.view(found) for _ in range(5))) == [OLD] * 5
    assert ranges_asked(site) == [of_slice(index) for index in range(8)]
    assert set(await gateway.reports()) == set(slice_reports("a", OLD))


async def test_a_range_costs_its_own_bytes_once_for_all_its_viewers(site, gateway):
    site.pages["a"] = old()
    found, span = await gateway.ask("a", A_RANGE), (2 * SLICE - 100, 2 * SLICE + 50)
    views = await asyncio.gather(*(gateway.view(found, span) for _ in range(200)))
    assert views == [OLD[slice(*span)]] * 200
    assert (site.cost("a"), await gateway.reports()) == ((3, 150), [])


async def test_a_range_follows_a_fill_that_has_only_been_asked_for(site, gateway):
    page = site.pages["a"] = old()
    found, page.head_gate = await gateway.ask("a", A_RANGE), threading.Event()
    fill = asyncio.create_task(gateway.fill(found, 1))
    await until(lambda: site.gets("a"))
    view = asyncio.create_task(gateway.view(found, (SLICE + 7, SLICE + 70)))
    await asyncio.sleep(0)
    page.head_gate.set()
    assert (await fill, await view) == (piece(1), piece(1)[7:70])
    assert ranges_asked(site) == [of_slice(1)]


@pytest.mark.parametrize("ending", ["eviction", "purge"])
async def test_the_shield_keeps_a_slice_for_as_long_as_an_edge_does(site, gateway, ending):
    site.pages["a"] = old()
    found = await gateway.ask("a", method="HEAD")
    for _ in range(2):
        assert await gateway.fill(found, 2) == piece(2)
        await until(lambda: gateway.stats()["shield_bytes"] == SLICE)
        assert await gateway.reports() == [slice_reports("a", OLD)[2]]
    assert site.cost("a")[1] == SLICE
    if ending == "purge":
        gateway.purge(Purge(ids=["a"]))
    else:
        gateway.note_evicted([slice_id(found.content.version, Span(2 * SLICE, 3 * SLICE))])
    assert gateway.stats()["shield_bytes"] == 0
    assert await gateway.fill(found, 2) == piece(2)
    assert (site.cost("a")[1], len(await gateway.reports())) == (2 * SLICE, 1)


@pytest.mark.parametrize("options", [{}, {"ranges": None}])
async def test_a_fast_viewer_leaves_only_a_few_slices_behind(site, gateway, files, options):
    site.pages["a"] = Page(OLD * 4, **options)
    gc.disable()  # The files must not have to wait for the collector.
    try:
        assert await gateway.view(await gateway.ask("a")) == OLD * 4
        await until(lambda: len(files()) <= gateway.stats()["contents"] <= 5)
    finally:
        gc.enable()


async def test_a_copy_that_is_damaged_is_fetched_again(site, gateway, files):
    site.pages["a"] = old()
    found = await gateway.ask("a")
    await gateway.fill(found, 0)
    await until(lambda: gateway.stats()["shield_bytes"])
    os.truncate(*files(), SLICE - 1)
    for _ in range(2):
        assert await gateway.fill(found, 0) == piece(0)
    assert site.cost("a")[1] < 3 * SLICE


@pytest.mark.parametrize("options", [{}, {"ranges": None}])
async def test_slices_are_passed_on_without_a_temporary_folder(
    site, gateway, monkeypatch, tmp_path, options
):
    monkeypatch.setenv("TMPDIR", str(tmp_path / "missing"))
    site.pages["a"] = old(**options)
    found = await gateway.ask("a")
    assert await gateway.view(found) == OLD
    assert gateway.stats()["origin_bytes"] == len(OLD)
    with pytest.raises(HttpError, match="no room"):
        await gateway.fill(found, 1)


async def test_a_version_keeps_its_cut_when_the_slice_size_changes(site, gateway):
    site.pages["a"] = old()
    for first, then in [(SLICE, 0), (SLICE, 2 * SLICE), (0, SLICE)]:
        found = await gateway.ask("a", slice_size=first)
        again = await gateway.ask("a", known=found, slice_size=then)
        assert (again.content.version, again.response.slice_size) == (found.content.version, first)
        assert await gateway.view(again) == OLD


async def test_lookups_that_could_not_wait_for_each_other_find_one_version(site, gateway):
    site.pages["a"] = old()
    found = await asyncio.gather(gateway.ask("a"), gateway.ask("a", method="HEAD"))
    assert found[0].content.version == found[1].content.version


@pytest.mark.parametrize("size, requests", [(0, 2), (1, 1), (1000, 1), (SLICE, 1)])
async def test_a_content_that_fits_in_a_slice_is_whole(site, gateway, size, requests):
    site.pages["a"] = Page(OLD[:size])
    found = await gateway.ask("a")
    assert (found.response.slice_size, await gateway.view(found)) == (0, OLD[:size])
    assert (len(site.gets("a")), site.cost("a")[1]) == (requests, size)


async def test_a_content_that_is_read_at_once_is_cut_without_a_second_request(site, gateway):
    site.pages["a"] = Page(OLD[:10_500])
    found = await gateway.ask("a", GZIP, slice_size=1000)
    assert (found.response.slice_size, found.content.digest) == (1000, "")
    assert (await gateway.view(found), site.cost("a")) == (OLD[:10_500], (1, 10_500))


@pytest.mark.parametrize("size", [1000, len(OLD)])
async def test_a_private_response_is_passed_on_whole(site, gateway, size):
    site.pages["a"] = Page(OLD[:size], {"Cache-Control": "private"})
    for _ in range(2):
        head, leg, _ = await gateway.ask("a")
        assert (head.status, await read_leg(leg, 0)) == (200, OLD[:size])
        assert "content-range" not in dict(head.fields)
    assert len(site.gets("a")) == (2 if size <= SLICE else 3)


@pytest.mark.parametrize("name, requests", [("a.js", 1), ("a", 1), ("a.do", 2)])
async def test_an_origin_that_compresses_no_range_still_sends_its_variant(
    site, gateway, name, requests
):
    fields = FRESH | {"Content-Type": "text/plain", "Vary": "Accept-Encoding"}
    packed = Page(gzip.compress(b"text" * 99), fields | {"Content-Encoding": "gzip"})
    site.pages[name] = lambda asked: (
        Page(b"text" * 99, fields) if asked.headers["Range"] else packed
    )
    found = await gateway.ask(name, GZIP)
    assert (await gateway.view(found), len(site.gets(name))) == (packed.body, requests)


async def test_an_answer_without_a_range_is_read_on_for_the_later_slices(site, gateway):
    site.pages["a"] = old()
    found = await gateway.ask("a", GZIP)
    assert (found.response.slice_size, await gateway.view(found)) == (SLICE, OLD)
    assert ranges_asked(site) == [None]


@pytest.mark.parametrize(
    "options, why",
    [
        ({"headers": FRESH | {"ETag": None, "Last-Modified": None}}, "neither a strong ETag"),
        ({"headers": FRESH | {"ETag": 'W/"a"', "Last-Modified": None}}, "neither a strong ETag"),
        ({"headers": FRESH | {"Content-Encoding": "gzip"}}, "it is compressed"),
        ({"is_chunked": True, "ranges": None}, "states no length"),
        ({"ranges": lambda a, b, size: (a + 1, b, size)}, "another range"),
        ({"ranges": lambda a, b, size: (a, b // 2, size)}, "another range"),
        ({"ranges": lambda a, b, size: (a, b, "*")}, "of what length"),
        ({"ranges": lambda a, b, size: (a, b, b)}, "contradict"),
    ],
)
async def test_what_cannot_be_cut_is_whole_and_the_log_says_why(
    site, gateway, caplog, options, why
):
    site.pages["a"] = old(**options)
    found = await gateway.ask("a", GZIP) if why == "it is compressed" else await gateway.ask("a")
    assert (found.response.slice_size, await gateway.view(found)) == (0, OLD)
    [record] = caplog.records
    assert why in record.why and ranges_asked(site)[1:] in ([], [None])


@pytest.mark.parametrize("status", [400, 501])
async def test_an_origin_that_refuses_ranges_has_whole_contents(site, gateway, status):
    site.pages["a"] = lambda asked: Page(b"", {}, status) if asked.headers["Range"] else old()
    found = await gateway.ask("a")
    assert (found.response.slice_size, await gateway.view(found)) == (0, OLD)


async def test_an_endless_body_of_no_length_is_passed_on(site, gateway):
    site.pages["a"] = Page(body := OLD * 9, is_chunked=True, ranges=None)
    head, leg, _ = await gateway.ask("a")
    assert dict(head.fields)[NOT_STORED_BECAUSE] == "no_length"
    with contextlib.closing(leg.source):
        assert await leg.source.read(0, 10) == body[:10]


@pytest.mark.parametrize(
    "options, why",
    [
        ({"ranges": lambda a, b, size: (a + 1, b + 1, size)}, "another range"),
        ({"ranges": lambda a, b, size: (0, b - a, size)}, "another range"),
        ({"ranges": lambda a, b, size: (a, b, size + 1)}, "another total length"),
        ({"ranges": lambda a, b, size: (a, b, "*")}, "of what length"),
        ({"ranges": None, "is_chunked": True, "cut_at": 1000}, "cut its response short"),
        ({"cut_at": 1000}, "cut its response short"),
    ],
)
async def test_a_slice_that_is_answered_wrongly_is_an_error(site, gateway, options, why):
    site.pages["a"] = old()
    found = await gateway.ask("a", method="HEAD")
    site.pages["a"] = old(**options)
    with pytest.raises(HttpError, match=why) as raised:
        await gateway.fill(found, 1)
    assert raised.value.status == 502 and gateway.stats()["shield_bytes"] == 0
    if "cut_at" in options:
        assert await gateway.reports() == [] and len(site.gets("a")) <= 2
    else:
        assert await gateway.reports() == [("a", None)]
        whole = await gateway.ask("a")
        assert (whole.response.slice_size, await gateway.view(whole)) == (0, OLD)


async def test_a_second_request_gets_the_rest_of_a_slice(site, gateway):
    pages = iter([old(cut_at=1000)])
    site.pages["a"] = lambda asked: next(pages, old())
    assert await gateway.fill(await gateway.ask("a"), 0) == piece(0)
    assert await gateway.reports() == slice_reports("a", OLD)[:1]
    assert len(site.gets("a")) == 2


@pytest.mark.parametrize("ranges", [Page.ranges, None])
@pytest.mark.parametrize(
    "etags", [('"1"', '"2"'), (None, None), ('W/"1"', 'W/"1"')], ids=["strong", "none", "weak"]
)
async def test_a_change_between_slices_ends_the_version(site, gateway, ranges, etags):
    site.pages["a"] = old(headers=FRESH | {"ETag": etags[0]}, ranges=ranges)
    found = await gateway.ask("a")
    assert await gateway.fill(found, 0) == piece(0)
    await gateway.reports()
    later = formatdate(time.time() - 5, usegmt=True)
    site.pages["a"] = Page(NEW, FRESH | {"ETag": etags[1]}, modified=later, ranges=ranges)
    for span in [(SLICE, SLICE + 10), (SLICE, 2 * SLICE)]:
        with pytest.raises(HttpError, match=r"no longer has|changed while"):
            await gateway.view(found, span)
    assert set(await gateway.reports()) == {("a", None)}
    assert await gateway.view(await gateway.ask("a", known=found)) == NEW


async def test_a_slice_that_is_overwritten_while_it_is_sent_is_refused(site, gateway):
    page = site.pages["a"] = old(body_gate=threading.Event())
    fill = asyncio.create_task(gateway.fill(await gateway.ask("a"), 0))
    await until(lambda: gateway.stats()["origin_bytes"])
    site.pages["a"] = Page(NEW)
    page.body_gate.set()
    with pytest.raises(HttpError, match="changed while"):
        await fill
    assert (await gateway.reports(), gateway.stats()["shield_bytes"]) == ([("a", None)], 0)


async def test_a_file_is_cut_once_the_second_of_its_last_change_is_over(site, gateway):
    """Both files have the validators that nginx would give them."""
    second, bodies = [], iter([OLD])

    def page(asked):
        now = int(time.time())
        second.append(now)
        asked.date_time_string = lambda: formatdate(now, usegmt=True)
        headers = FRESH | {"ETag": f'"{second[0]:x}-{len(OLD):x}"'}
        return Page(next(bodies, NEW), headers, modified=formatdate(second[0], usegmt=True))

    site.pages["a"] = page
    found = await gateway.ask("a")
    assert (found.response.slice_size, await gateway.view(found)) == (SLICE, NEW)
    assert second[1] > second[0]


async def test_machines_with_their_own_etags_serve_one_version(site, gateway):
    machines = itertools.cycle([old(headers=FRESH | {"ETag": f'"{n}"'}) for n in range(3)])
    site.pages["a"] = lambda asked: next(machines)
    found = await gateway.ask("a")
    assert await gateway.view(found) == OLD
    for _ in range(3):
        assert (await gateway.ask("a", known=found)).content.version == found.content.version


class TestAnOriginThatIgnoresRange:
    @pytest.fixture
    async def found(self, site, gateway):
        site.pages["a"] = old(ranges=None)
        return await gateway.ask("a")

    async def test_is_read_once_for_several_viewers(self, site, gateway, found):
        assert await asyncio.gather(*(gateway.view(found) for _ in range(4))) == [OLD] * 4
        assert (len(site.gets("a")), gateway.stats()["origin_bytes"]) == (1, len(OLD))

    @pytest.mark.parametrize("is_at_once", [True, False])
    async def test_is_read_once_in_whatever_order_slices_are_wanted(
        self, site, gateway, found, is_at_once
    ):
        order = [6, 1, 0, 7, 3, 2, 5, 4]
        fills = (gateway.fill(found, index) for index in order)
        pieces = await asyncio.gather(*fills) if is_at_once else [await each for each in fills]
        assert (pieces, len(site.gets("a"))) == ([piece(index) for index in order], 1)
        assert set(await gateway.reports()) == set(slice_reports("a", OLD))
        await until(lambda: gateway.stats()["shield_bytes"] == len(OLD) - 1234 + 4096)

    async def test_is_read_once_for_a_player_of_small_ranges(self, site, gateway, found):
        for start in [len(OLD) - 70_000, *range(0, len(OLD), 70_000)]:
            assert await gateway.view(found, (start, start + 70_000)) == OLD[start:][:70_000]
        assert len(site.gets("a")) == 1

    async def test_is_read_again_for_a_slice_that_was_not_kept(self, site, gateway, found):
        assert await gateway.view(found) == OLD
        assert await gateway.fill(found, 1) == piece(1)
        assert await gateway.fill(found, 2) == piece(2)
        assert len(site.gets("a")) == 2

    async def test_is_left_when_nobody_reads_on(self, site, gateway, monkeypatch):
        monkeypatch.setattr(cursors, "IDLE_SECONDS", 0.05)
        site.pages["a"], before = Page(OLD * 20, ranges=None), threading.active_count()
        found = await gateway.ask("a")
        await until(lambda: threading.active_count() <= before)
        assert gateway.stats()["origin_bytes"] < len(OLD)
        assert await gateway.fill(found, 1) == piece(1)

    async def test_may_hang_up_on_a_response_that_waits(self, site, gateway):
        pages = iter([old(ranges=None, cut_at=2 * SLICE + 5)])
        site.pages["a"] = lambda asked: next(pages, old(ranges=None))
        assert await gateway.view(await gateway.ask("a")) == OLD
        assert len(site.gets("a")) == 2
