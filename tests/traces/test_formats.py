import gzip
import json
import lzma
import random

import numpy as np
import pytest
import zstandard

import edgecdn
from cdn_core.traces import decoding
from edgecdn.studies.trace_statistics import fit_zipf
from tests.clusters import run
from tests.traces.samples import (
    FORMATS,
    NASA,
    REQUESTS,
    SHARED,
    START,
    assert_is_the_sample,
    clf_line,
    needs_real_logs,
)


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("pack", [bytes, gzip.compress, lzma.compress, zstandard.compress])
def test_each_format_is_detected_and_gives_the_same_requests(read, name, pack):
    format, data = FORMATS[name]
    trace = read(pack(data))
    assert (trace.format, trace.skipped) == (format, {})
    assert_is_the_sample(trace)


@pytest.mark.parametrize("name", FORMATS)
def test_blocks_may_end_anywhere(read, monkeypatch, name):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 1)
    format, data = FORMATS[name]
    pieces = (gzip.compress(data[i : i + 1001]) for i in range(0, len(data), 1001))
    assert_is_the_sample(read(b"".join(pieces), format=format))


@pytest.mark.parametrize("name", [name for name in FORMATS if name != "libcachesim"])
def test_a_block_may_be_blank(read, monkeypatch, name):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 1)
    pieces = b"\n\n", FORMATS[name][1], b"\n", b" \n\n", b"\n"
    assert_is_the_sample(read(b"".join(map(gzip.compress, pieces))))


def test_shuffled_lines_in_several_files_are_sorted(read):
    lines = [clf_line(*request) + "\n" for request in REQUESTS]
    random.Random(1).shuffle(lines)
    assert_is_the_sample(read("".join(lines[:50]), gzip.compress("".join(lines[50:]).encode()), ""))


def test_every_line_is_a_request_or_is_counted_by_reason(read):
    odd = [clf_line(START, 1, 5, "POST"), clf_line(START, 1, 5, status=404), "", "# rotated"]
    odd += [clf_line(START, 1, 5)[:40], clf_line(START, 1, 5).replace("Jan", "Xyz")]
    log = FORMATS["common"][1].decode() + "\n".join(odd)
    trace = read(log)
    assert_is_the_sample(trace)
    reasons = "other method", "other status", "malformed", "unreadable time"
    assert (trace.skipped, trace.other_lines) == (dict.fromkeys(reasons, 1), 2)
    assert read(log, methods="all", statuses="all").requests == len(REQUESTS) + 2
    assert read(log, statuses="4xx").requests == 1


@pytest.mark.parametrize("name", ["cloudflare", "csv", "cloudfront", "squid", "libcachesim"])
def test_a_record_cut_short_is_skipped_and_counted(read, name):
    data = FORMATS[name][1]
    trace = read(data + data.splitlines()[-1][:9])
    assert_is_the_sample(trace)
    assert trace.skipped == {"malformed": 1}


def test_requests_that_share_a_stamp_are_spread_over_it_in_their_order(read):
    trace = read("time,id\n" + "".join(f"{i // 500 * 60},c{i:04}\n" for i in range(1000)))
    assert (trace.resolution, trace.seconds) == (60, 60)
    assert trace.ids[trace.contents].tolist() == [f"c{i:04}" for i in range(1000)]
    assert (np.diff(trace.times) > 0).all()
    assert trace.times[[499, 999]] == pytest.approx([60, 120], abs=1)


def test_a_request_began_when_its_response_ended_less_the_time_it_took(read):
    line = "{} {} 192.0.2.1 TCP_MISS/200 5 GET {} - NONE/- -\n".format
    trace = read(line(START + 0.5, 100, "/quick") + line(START + 1.5, 9000, "/slow"))
    assert trace.ids[trace.contents].tolist() == ["/slow", "/quick"]
    assert trace.times == pytest.approx([0, 7.9], abs=1e-3)


def test_cloudfront_fields_may_change_midway(read):
    first = "#Fields: date time cs-uri-stem sc-bytes\n2025-01-01\t00:00:00\t/a\t5\n"
    second = "#Fields: sc-bytes date time cs-uri-stem\n7\t2025-01-01\t00:00:09\t/b\n"
    trace = read(first + second)
    assert (trace.ids.tolist(), trace.sizes.tolist(), trace.seconds) == (["/a", "/b"], [5, 7], 9)


def test_queries_tell_contents_apart_only_on_request(read):
    assert len(read(FORMATS["cloudflare"][1], keep_query=True).ids) == len(REQUESTS)


def test_columns_that_cannot_be_told_apart_are_asked_for(read):
    log = "a,b,c\n" + "".join(f"x{i % 2},{START + i},y{i % 3}\n" for i in range(9))
    with pytest.raises(edgecdn.InputError, match=r"set id_column.*a \(x0\)"):
        read(log)
    assert len(read(log, id_column="C").ids) == 3
    assert len(read(log, id_column=1).ids) == 2


@pytest.mark.parametrize(("zipf", "contents"), [(0.6, 500), (0.8, 100_000), (1.3, 5000)])
def test_the_fitted_exponent_is_the_one_drawn(zipf, contents):
    weights = np.arange(1, contents + 1) ** -zipf
    counts = np.random.default_rng(1).multinomial(200_000, weights / weights.sum())
    # The standard error is about 0.002. The rest allows for ranking by noisy counts.
    assert fit_zipf(np.sort(counts[counts > 0])[::-1]) == pytest.approx(zipf, abs=0.03)


def test_the_command_reads_standard_input_and_draws(tmp_path):
    log, figure = FORMATS["combined"][1].decode(), tmp_path / "popularity.png"
    facts = json.loads(run("edgecdn", "trace", "-", "--json", "--figure", figure, input=log).stdout)
    assert [facts[key] for key in ("format", "requests", "seconds", "skipped")] == [
        "clf",
        120,
        833,
        0,
    ]
    assert figure.read_bytes().startswith(b"\x89PNG")


@needs_real_logs
def test_the_real_logs_have_their_known_sizes():
    nasa = edgecdn.read_trace(NASA, methods="all", statuses="all", keep_query=True)
    assert (nasa.requests, len(nasa.ids), nasa.seconds) == (30_969, 2088, 46_321)
    crates = edgecdn.read_trace(SHARED / "cloudfront-crates-io.log.gz")
    assert (crates.requests, len(crates.ids), crates.seconds) == (20, 18, 2670)
