"""How loadgen checks ranges and slices, against a server whose every byte the test scripts."""

import hashlib
import random
import time

import pytest
import uvloop

import edgecdn
from cdn_core.protocol.contents import Content
from cdn_core.protocol.routes import DIGEST, SLICE_SIZE
from cdn_core.slices import Span, slices_of
from loadgen.body import Body
from loadgen.client import Client
from loadgen.connection import Response
from loadgen.pool import ConnectionPool
from loadgen.recording import recording
from loadgen.request import Request
from loadgen.results import Results
from loadgen.terminal import print_summary
from tests.live.test_loadgen_client import Server, redirect, response

SIZE, SLICE = 100_000, 40_000
BYTES = random.Random(1).randbytes(SIZE)
DAMAGED = BYTES[:50_000] + b"?" + BYTES[50_001:]
CONTENT = Content(id="a", size=SIZE, digest=hashlib.sha256(BYTES).hexdigest(), type="")


def digest_of(start, stop):
    return hashlib.sha256(BYTES[start:stop]).hexdigest()


def part(start, stop, data=BYTES, etag="1"):
    stated = f"Content-Range: bytes {start}-{stop - 1}/{SIZE}"
    return [response(data[start:stop], 206, stated, f"ETag: {etag}")]


def head(start, stop, etag="1", slice_size=SLICE):
    fields = f"{DIGEST}: {digest_of(start, stop)}", f"{SLICE_SIZE}: {slice_size}", f"ETag: {etag}"
    return [response(BYTES, 200, *fields)[:-SIZE]]


def fetch(server, *parts, slice_size=SLICE, content=CONTENT, logged=None):
    async def run():
        results = Results(1, relayed=False)
        async with server.running() as url:
            with ConnectionPool(20) as pool:
                client = Client(url, pool, results, 0, slice_size)
                for each in parts:
                    await client.fetch(
                        Request(content, each and Span(*each), logged), time.monotonic()
                    )
        return results

    return uvloop.run(run())


@pytest.mark.parametrize("slice_size", [0, SLICE, SIZE // 2])
def test_exactly_the_slices_that_arrive_whole_are_hashed_however_the_pieces_fall(slice_size):
    rng, edges = random.Random(2), [0, 1, 39_999, SLICE, 50_000, 80_000, 80_001, SIZE - 1, SIZE]
    for start, stop in ((a, b) for a in edges for b in edges if a < b):
        stated = b"bytes %d-%d/%d" % (start, stop - 1, SIZE)
        body, at = Body(slice_size), start
        body.begin(Response(206, {b"content-range": stated}))
        while at < stop:
            body.add(BYTES[at : (at := min(at + rng.randint(1, 60_000), stop))])
        whole = [s for s in slices_of(SIZE, slice_size) if start <= s.start and s.stop <= stop]
        assert body.digests() == {span: digest_of(*span) for span in whole}


def test_a_range_is_asked_for_at_every_hop_and_each_slices_digest_only_once():
    server = Server(
        [redirect("/b")], part(30_000, 90_000), head(SLICE, 80_000), part(SLICE, 80_000)
    )
    results = fetch(server, (30_000, 90_000), (SLICE, 80_000))
    assert all(b"Range: bytes=30000-89999\r\n" in request for request in server.requests[:2])
    assert [request[:4] for request in server.requests] == [b"GET ", b"GET ", b"HEAD", b"GET "]
    assert (results.edge, results.bytes, results.verified_bytes) == (2, 100_000, 80_000)


@pytest.mark.parametrize(
    ("answer", "corrupt"), [({}, 1), ({"etag": "2"}, 0), ({"slice_size": 2 * SLICE}, 0)]
)
def test_another_slice_is_corrupt_unless_the_digest_is_of_another_version_or_cut(answer, corrupt):
    server = Server(part(SLICE, 80_000, DAMAGED), head(SLICE, 80_000, **answer))
    results = fetch(server, (SLICE, 80_000))
    assert (results.corrupt, results.edge, results.verified_bytes) == (corrupt, 1 - corrupt, 0)


def test_a_content_without_a_digest_is_checked_slice_by_slice():
    heads = [head(*span) for span in slices_of(SIZE, SLICE)]
    server = Server([response(BYTES, 200, "ETag: 1")], *heads)
    results = fetch(server, None, content=CONTENT.model_copy(update={"digest": ""}))
    assert (results.edge, results.verified_bytes) == (1, SIZE)


@pytest.mark.parametrize(("etag", "corrupt"), [("1", 1), ("2", 0)])
def test_ranges_of_one_version_must_agree_where_they_overlap(etag, corrupt):
    server = Server(part(1, 70_000), part(45_000, 99_000), part(40_000, 70_000, DAMAGED, etag))
    results = fetch(server, (1, 70_000), (45_000, 99_000), (40_000, 70_000), slice_size=0)
    assert (results.corrupt, results.edge) == (corrupt, 3 - corrupt)


@pytest.mark.parametrize(
    "reply",
    [
        part(11, 21),
        part(10, 19),
        [response(BYTES[10:20], 206)],
        [response(BYTES[10:19], 206, f"Content-Range: bytes 10-19/{SIZE}")],
    ],
)
def test_another_range_than_was_asked_for_is_an_error(reply):
    assert fetch(Server(reply), (10, 20)).errors == {"wrong range": 1}


def test_a_range_may_be_ignored_or_end_with_the_content():
    server = Server([response(BYTES)], part(SIZE - 5, SIZE))
    results = fetch(server, (10, 20), (SIZE - 5, SIZE + 5), slice_size=0)
    assert (results.edge, results.verified_bytes, results.warnings()) == (2, SIZE, [])


@pytest.mark.parametrize(
    ("start", "logged", "errors"),
    [(SIZE, "a", {}), (SIZE - 1, "a", {"status 416": 1}), (SIZE, None, {"status 416": 1})],
    ids=["shrunk", "refused wrongly", "no origin"],
)
def test_a_logged_range_past_the_end_of_an_origins_file_is_moved(start, logged, errors):
    server = Server([response(b"", 416)], part(SIZE - 10, SIZE))
    results = fetch(server, (start, start + 10), logged=logged)
    assert (results.errors, results.moved_ranges) == (errors, 0 if errors else 1)


@pytest.mark.parametrize(("etag", "corrupt"), [("1", 1), ("2", 0)])
def test_an_origins_content_that_is_replaced_after_its_response_is_not_corrupt(etag, corrupt):
    listed = response(b'{"digest": "%b"}' % CONTENT.digest.encode())
    server = Server([response(DAMAGED, 200, "ETag: 1")], [listed], head(0, SIZE, etag, 0))
    content = CONTENT.model_copy(update={"digest": ""})
    results = fetch(server, None, slice_size=0, content=content, logged="a?sig=1")
    assert (results.corrupt, results.edge) == (corrupt, 1 - corrupt)
    assert server.requests[2].startswith(b"HEAD /content/a?sig=1 ")


def test_a_recording_is_read_back_with_its_ranges(tmp_path):
    with recording(tmp_path / "sent.csv", has_ranges=True) as record:
        for at, span in enumerate([Span(0, 10), None, Span(700, 900)]):
            record(at, Request(CONTENT, span))
    trace = edgecdn.read_trace(tmp_path / "sent.csv")
    assert (trace.offsets.tolist(), trace.sent.tolist()) == ([0, 0, 700], [10, SIZE, 200])
    assert trace.sizes.tolist() == [SIZE]


def test_slices_that_cost_the_origin_more_than_was_sent_give_a_readable_offload(capsys):
    print_summary(Results(1, False, bytes=100, origin_bytes=263, is_origin_from_stats=True))
    assert "100, with a byte offload of -163.00%" in capsys.readouterr().out
