"""Logs as people and spreadsheets save them, and the limits on what is read."""

import gzip
import random

import pytest
import zstandard

from edgecdn import InputError
from tests.traces.samples import FORMATS, START, assert_is_the_sample, moment, table

TEXTS = [name for name in FORMATS if name != "libcachesim"]


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize(
    ("encoding", "line_end"),
    [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\n"), ("utf-8", "\r")],
)
def test_encodings_and_line_ends_change_nothing(read, name, encoding, line_end):
    text = FORMATS[name][1].decode().replace("\n", line_end)
    assert_is_the_sample(read(text.encode(encoding)))


@pytest.mark.parametrize(
    "text",
    [
        table(lambda t: f"{t},000", ";"),
        table(header=(" TIME ", "Url", "Bytes Sent")),
        table(header=None),
        table(header=("foo", "bar", "baz")),
        table(lambda t: (t - START) * 1000, header=("time_ms", "url", "bytes")),
        table(delimiter="|"),
        table(delimiter=" "),
        "Requests, January\nExported,2025-02-01\n,,\n" + table(),
        "sep=;\n" + table(delimiter=";"),
        table().replace("\n", ",,\n,,\n\n"),
        table(header=("Zeitpunkt", "Adresse", "Größe")).encode("cp1252"),
        '"' + table().replace(",", '","').replace("\n", '"\n"')[:-1],
        table(header=("time", "url", "bytes", "note")).replace("4\n", '4,"two\nlines"\n'),
        table(lambda t: f"{moment(t):%F,%T}", header=("date", "time", "url", "bytes")),
        table(delimiter=";").replace("234\n", ".234\n"),
    ],
    ids=lambda text: ascii(text[:45]),
)
def test_tables_as_spreadsheets_save_them(read, text):
    trace = read(text)
    assert_is_the_sample(trace)
    assert not trace.skipped


@pytest.mark.parametrize(
    "pattern",
    [
        *("%FT%TZ", "%F %T.000 UTC", "%Y/%m/%d %T", "%d/%m/%Y %T", "%m/%d/%y %I:%M:%S %p"),
        *("%d.%m.%Y %T", "%d-%b-%Y %T", "%B %d, %Y at %I:%M:%S %p", "%a %b %e %T %Y"),
        *("%a, %d %b %Y %T GMT", "%Y%m%d%H%M%S", "%Y%m%dT%H%M%SZ", "%F %H.%M.%S"),
    ],
)
def test_date_spellings(read, pattern):
    assert_is_the_sample(read(table(lambda t: moment(t).strftime(pattern), "\t")))


@pytest.mark.parametrize("scale", [10**3, 10**6, 10**9])
def test_numeric_times_have_their_unit_detected(read, scale):
    assert_is_the_sample(read(table(lambda t: t * scale)))


def test_offsets_that_change_midway_are_applied(read):
    assert_is_the_sample(read(table(lambda t: moment(t, 1 + t % 2).isoformat())))


def test_day_and_month_are_never_guessed(read):
    log = table(lambda t: f"{moment(t - 10 * 86_400):%d/%m/%Y %T}")
    with pytest.raises(InputError, match=r"03/01/2025.*date_order"):
        read(log)
    assert_is_the_sample(read(log, date_order="dmy"))
    assert read(log, date_order="mdy").seconds > 30 * 86_400


def test_one_ambiguous_day_is_read_since_the_order_makes_no_difference(read):
    assert_is_the_sample(read(table(lambda t: f"{moment(t - 10 * 86_400 - 3600):%d/%m/%Y %T}")))


def test_a_spreadsheets_day_numbers_are_read_only_when_told(read):
    log = table(lambda t: f"{t / 86_400 + 25_569:.10f}")
    with pytest.raises(InputError, match="time_unit"):
        read(log)
    assert_is_the_sample(read(log, time_unit="days"))


def test_json_keys_may_change_their_case(read):
    assert_is_the_sample(read(FORMATS["syslog"][1].replace(b'"path"', b'"Path"', 50)))


def test_a_stray_quote_swallows_no_lines(read):
    trace = read(table() + f'{START},"/broken,1\n' + table(header=None))
    assert trace.requests + sum(trace.skipped.values()) == 241
    assert trace.requests >= 240


def test_a_cut_archive_gives_what_it_has_and_says_so(read):
    trace = read(gzip.compress(FORMATS["common"][1])[:-60])
    assert 80 < trace.requests < 120
    assert "cut short" in trace.notes[0]


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (b"", {}, "no requests"),
        (b"time,url\n", {}, "no requests"),
        (b"Dear diary\n", {}, "cannot tell|no requests"),
        (random.Random(1).randbytes(9000), {}, "not text"),
        (b"PK\x03\x04rest", {}, "zip"),
        (gzip.compress(table().encode())[:-8] + bytes(8), {}, "damaged"),
        (table(lambda t: "1.73681E+09"), {}, "lost digits"),
        ("time,id\n13/01/2025,a\n01/13/2025,b\n", {}, "not in .* order"),
        (table(), {"format": "clf"}, "cannot be read as clf"),
        (table(), {"time_column": "when"}, "no column 'when'"),
        (table(), {"max_gigabytes": 1e-6}, "max_gigabytes"),
        (table() + "x" * 2**21, {}, "over the limit of 1 MiB"),
        (zstandard.compress(bytes(2**28)), {}, "max_ratio"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_what_cannot_be_read_is_refused_with_its_cause(read, data, options, cause):
    with pytest.raises(InputError, match=cause):
        read(data, **options)
