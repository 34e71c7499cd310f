"""Logs as people and spreadsheets save them, and the limits on what is read."""

import gzip
import random

import pytest
import zstandard

from cdn_core.traces import decoding
from edgecdn import InputError, read_trace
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


@pytest.mark.parametrize("cut", [3, 2000])
def test_a_cut_zstd_file_says_so_too(read, cut):
    rng = random.Random(1)
    lines = "".join(f"{START + i},/{rng.randrange(999)}\n" for i in range(30_000))
    whole = zstandard.compress(b"time,url\n") + zstandard.compress(lines.encode())
    assert (read(whole).requests, read(whole).notes) == (30_000, ())
    trace = read(whole[:-cut])
    assert 20_000 < trace.requests < 30_000
    assert "cut short" in trace.notes[0]


def test_a_file_given_twice_is_read_once_and_a_copy_is_noted(read, tmp_path):
    (log := tmp_path / "a.csv").write_text(table())
    (link := tmp_path / "b.csv").symlink_to(log)
    trace = read_trace(log, link)
    assert_is_the_sample(trace)
    assert "given twice" in trace.notes[0]
    assert "If it is a copy" in read(table(), gzip.compress(table().encode())).notes[0]


@pytest.mark.parametrize(
    "cell", ['"a\nb"', '"a\n\n"', '"\n1,/x,2\n""b"""', '"' + "line\n" * 70 + '"'], ids=range(4)
)
def test_a_cell_of_several_lines_may_fall_across_blocks(read, monkeypatch, cell):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 1)
    rows = table(header=("time", "url", "bytes")).splitlines()
    data = "\n".join([f'"a\nnote",{rows[0]}', *(f"{cell},{row}" for row in rows[1:])]).encode()
    trace = read(b"".join(gzip.compress(data[i : i + 997]) for i in range(0, len(data), 997)))
    assert_is_the_sample(trace)
    assert not trace.skipped


@pytest.mark.parametrize("month", ["janv.", "ene", "sty", "Oca", "янв"])
def test_months_may_have_their_names_in_other_languages(read, month):
    assert_is_the_sample(read(FORMATS["common"][1].decode().replace("Jan", month)))


def test_a_month_that_is_not_known_is_not_skipped_in_passing(read):
    with pytest.raises(InputError, match="time_format"):
        read(FORMATS["common"][1].replace(b"Jan", b"Xyz", 30))


def test_unix_times_may_change_their_unit(read):
    assert_is_the_sample(read(table(lambda t: t * 1000 ** (t % 4))))


def test_remarks_beside_a_table_are_ignored_but_shifted_cells_are_not_read(read):
    log = table().replace("1234\n", "1234,,3.5\n", 2).replace("2234\n", "2234,check\n", 2)
    trace = read(log + f"{START},/a,b,5\n{START},/a,1,234\n")
    assert_is_the_sample(trace)
    assert trace.skipped == {"malformed": 2}
