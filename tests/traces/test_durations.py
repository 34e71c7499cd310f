"""How long responses took, and which of them the log's own cache would not store."""

import json

import polars as pl
import pytest

import edgecdn
from cdn_core.scenario.log_options import LogOptions
from cdn_core.traces import decoding
from cdn_core.traces.cache_statuses import is_uncacheable
from cdn_core.traces.reading import read_logs
from cdn_core.traces.trace import UNCACHEABLE
from edgecdn.studies.trace_statistics import describe
from tests.traces.samples import START, clf_line, moment

TAKEN = [2.0, 4.0, 6.0]


def table(heading, cells, size=5000, time="time"):
    rows = (f"{START + 100 * i},/v/{i % 2}.ts,{size},{cell}\n" for i, cell in enumerate(cells))
    return f"{time},url,bytes,{heading}\n" + "".join(rows)


def lines(*tails):
    return "".join(f"{clf_line(START + 100 * i, 1, 5000)} {tail}\n" for i, tail in enumerate(tails))


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("request_time", ["2", "4", "6.000"]),
        ("duration_ms", [2000, 4000, 6000]),
        ("Duration (ms)", [2000, 4000, 6000]),
        ("responseTimeMs", [2000, 4000, 6000]),
        ("request_time_in_us", [2e6, 4e6, 6e6]),
        ("elapsed_ns", [2 * 10**9, 4 * 10**9, 6 * 10**9]),
        ("duration", ["2s", "4000ms", "0m6s"]),
        ("duration", ["00:00:02", "00:00:04", "00:00:06.0"]),
        ("end_time", [START + 2, START + 104, START + 206]),
    ],
)
def test_a_heading_or_a_suffix_gives_the_unit(read, heading, cells):
    trace = read(table(heading, cells))
    assert trace.durations.tolist() == TAKEN
    assert (trace.start, trace.times.tolist(), trace.notes) == (START, [0, 100, 200], ())


@pytest.mark.parametrize(
    "heading", ["ttfb_ms", "time_to_first_byte", "upstream_response_time", "video_duration_s"]
)
def test_other_timers_are_not_durations(read, heading):
    assert read(table(heading, TAKEN)).durations is None


@pytest.mark.parametrize("block_bytes", [2**20, 20_000])
@pytest.mark.parametrize(
    ("early", "late"), [("", "rt=2.000 cs=BYPASS"), ("", "2.000 BYPASS"), ("rt=- -", "rt=2 BYPASS")]
)
def test_fields_that_the_first_lines_lack_are_found(read, monkeypatch, block_bytes, early, late):
    def blocks(pieces):
        data = b"".join(pieces)
        return (data[i : i + block_bytes] for i in range(0, len(data), block_bytes))

    monkeypatch.setattr(decoding, "byte_blocks", blocks)
    trace = read(lines(*[early] * 700, *[late] * 300))
    assert trace.durations.tolist() == [0] * 700 + [2] * 300
    assert trace.flagged(UNCACHEABLE).sum() == 300


def test_a_column_that_is_empty_at_first_is_read(read):
    assert read(table("duration_ms", [""] * 700 + [2000])).durations[-1] == 2


def test_a_response_that_began_long_before_the_log_does_not_lower_its_rate(read):
    trace = read(table("request_time", [50_000, 1, 1]), time_marks="end")
    assert (trace.head_start, trace.rate) == (50_000, 3 / 200)


def test_a_unit_that_nothing_settles_is_asked_for(read):
    log = table("duration", [2000, 4000, 6000])
    assert read(log).durations is None
    assert "duration_unit" in read(log).notes[0]
    settled = read(log, duration_unit="ms")
    assert (settled.durations.tolist(), settled.notes) == (TAKEN, ())


def test_a_unit_is_inferred_with_a_note_if_only_one_gives_usual_rates(read):
    trace = read(table("duration", [2000, 4000, 6000], size=25 * 10**6))
    assert trace.durations.tolist() == TAKEN
    assert "read in ms" in trace.notes[0]


def test_apaches_unnamed_duration_is_known_by_the_order_of_the_lines(read):
    requests = sorted(((START + 5 * i, i * 37 % 60) for i in range(60)), key=sum)
    trace = read("".join(f"{clf_line(t, 1, 5000)} {s * 10**6}\n" for t, s in requests))
    assert trace.durations.tolist() == [seconds for _, seconds in sorted(requests)]
    assert trace.start == START
    assert "read in us" in trace.notes[0]


@pytest.mark.parametrize(
    ("field", "cells", "start"),
    [
        ("%D", [2 * 10**6, 4 * 10**6, 6 * 10**6], START),
        ("%T", [2, 4, 6], START),
        ("%{ms}T", [2000, 4000, 6000], START),
        ("%{time.elapsed.usec}V", [2 * 10**6, 4 * 10**6, 6 * 10**6], START),
        ("$request_time", ["2.000", "4.000", "6.000"], START - 2),
    ],
)
def test_apache_logs_the_start_and_nginx_the_end(read, field, cells, start):
    nginx, apache = '$a - - [$time_local] "$request" $status $bytes_sent', '%h - - %t "%r" %>s %b'
    trace = read(lines(*cells), line_format=f"{nginx if '$' in field else apache} {field}")
    assert (trace.durations.tolist(), trace.start) == (TAKEN, start)


def test_varnishs_handling_is_a_cache_status(read):
    line_format = '%h - - %t "%r" %s %b %{Varnish:time_firstbyte}x %{Varnish:handling}x'
    trace = read(lines("0.001 miss", "0.002 pass"), line_format=line_format)
    assert (trace.durations, trace.flagged(UNCACHEABLE).tolist()) == (None, [False, True])


def test_a_line_without_the_added_fields_is_still_a_request(read):
    trace = read(lines('"-" "a b" 2.000 1.000 HIT', '"-" "c" 4.000 - BYPASS', '"-" "d"'))
    assert trace.durations.tolist() == [2, 4, 0]
    assert trace.flagged(UNCACHEABLE).tolist() == [False, True, False]


def test_a_load_balancers_two_timestamps_give_the_duration(read):
    log = "".join(
        f"h2 {moment(START + 100 * i + s):%FT%T}.0Z app/lb 192.0.2.1:1 10.0.0.1:80 0.0 0.1 0.0 200"
        f' 200 34 5000 "GET https://a.example/v HTTP/2.0" "b c" - - arn:a "Root=1" "a" "-" 0'
        f' {moment(START + 100 * i):%FT%T}.0Z "forward"\n'
        for i, s in enumerate(TAKEN)
    )
    trace = read(log)
    assert (trace.durations.tolist(), trace.times.tolist()) == (TAKEN, [0, 100, 200])


def test_the_options_choose_the_columns_and_what_a_time_marks(read):
    log = table("x,y,request_time", ["2,HIT,1", "4,PASS,1", "6,MISS,1"])
    trace = read(
        log, duration_column="x", duration_unit="s", cache_status_column="y", time_marks="end"
    )
    assert (trace.durations.tolist(), trace.start) == (TAKEN, START - 2)
    assert trace.flagged(UNCACHEABLE).tolist() == [False, True, False]
    with pytest.raises(edgecdn.InputError, match="not a duration"):
        read(log, duration_column="y")
    log = lines("2.000 HIT", "4.000 BYPASS")
    plain = read(log, duration_column="none", cache_status_column="none", duration_unit="s")
    assert (plain.durations, plain.flags, plain.start) == (None, None, START)
    assert "no effect" in plain.notes[0]


def test_only_a_refusal_to_store_is_uncacheable():
    refusals = ["dynamic", "BYPASS", "hit-for-pass", "HITPASS-CLUSTER", "PRIVATE_NOSTORE"]
    refusals += ["pass, miss", "edge; fwd=bypass", "hitmiss"]
    others = ["HIT", "MISS", "EXPIRED", "unknown", "-", "pass, hit", "HIT, MISS", "e; fwd=miss"]
    assert [word for word in refusals + others if is_uncacheable(word)] == refusals


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("EdgeStartTimestamp ClientRequestURI EdgeResponseBytes CacheCacheStatus", "hit dynamic"),
        ("reqTimeSec reqPath bytes cacheable", "1 0"),
        ("time url bytes cache_status", "MISS BYPASS"),
        ("time url bytes response_state", "HIT PASS"),
        ("time url bytes cacheable", "true false"),
    ],
)
def test_uncacheable_responses_are_flagged_and_counted(read, keys, words):
    rows = [(START + i, "/a", 5000, words.split()[i % 2]) for i in range(4)]
    log = "".join(json.dumps(dict(zip(keys.split(), row, strict=True))) + "\n" for row in rows)
    trace = read(log.replace('"true"', "true").replace('"false"', "false"))
    assert trace.flagged(UNCACHEABLE).tolist() == [False, True] * 2
    assert describe(trace)["uncacheable_bytes"] == 10_000


def test_a_query_in_its_own_column_reaches_the_callers_naming(tmp_path):
    (path := tmp_path / "log").write_text(table("args", ["v=1", "v=2", "-"]))
    trace = read_logs([path], LogOptions(), lambda kept: kept.select(pl.col("id")).to_series())
    assert sorted(trace.ids) == ["/v/0.ts", "/v/0.ts?v=1", "/v/1.ts?v=2"]


@pytest.mark.parametrize(
    ("cells", "size", "seconds"),
    [
        (["900", "1,250"], "5000", [0.9, 1.25]),
        (["2.500", "1.250"], "5.000", [2.5, 1.25]),
        (["2.500", "1.250"], "5000", [0.0025, 0.00125]),
        (["2,5", "1,250"], "5000", [0.0025, 0.00125]),
        (["2 500", "1.250,5"], "5000", [2.5, 1.2505]),
    ],
)
def test_a_spreadsheets_separators_are_told_from_decimal_marks(read, cells, size, seconds):
    trace = read(table("duration_ms", [f'"{cell}"' for cell in cells], size))
    assert trace.durations == pytest.approx(seconds)


def test_a_comma_that_may_be_either_is_not_guessed(read):
    trace = read(table("duration_ms", ['"2,500"', '"1,250"']))
    assert (trace.durations, "2,500" in trace.notes[0]) == (None, True)


def test_milliseconds_under_nginxs_heading_get_a_warning(read):
    trace = read(table("request_time", [2000, 4000, 6000], size=25 * 10**6))
    assert "0.05 Mbit/s, which is implausible" in trace.notes[0]
