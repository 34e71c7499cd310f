"""Where each request begins in its content, and what ranges show of a content's size."""

import json
import random

import numpy as np
import pytest

from cdn_core.errors import InputError
from cdn_core.workload.log_catalog import onto_catalog
from coordinator import access_log
from tests.traces.samples import START, moment

RANGES = [(0, 99), (7000, 7999), (300, 499)]
"""The first and the last byte of three requests for one content, which has 8,000 bytes."""
CLF = '192.0.2.1 - - [{local}] "GET /a HTTP/1.1" 206 {sent} "-" "curl/8"'
HEADER, STATED = "bytes={first}-{last}", "bytes {first}-{last}/8000"
CLOUDFRONT = "{day}\t{clock}\tFRA2\t{sent}\t192.0.2.1\tGET\td.example.net\t/a\t206" + "\t-" * 21


def log(line, head=""):
    def fields(i, first, last):
        at, sent = moment(START + i), last + 1 - first
        times = {"local": f"{at:%d/%b/%Y:%T} +0000", "day": f"{at:%F}", "clock": f"{at:%T}"}
        return {"t": START + i, "first": first, "last": last, "sent": sent, **times}

    if isinstance(line, dict):
        line = json.dumps(line).replace('{"', '{{"').replace('"}', '"}}').replace("]}", "]}}")
    return head + "".join(line.format(**fields(i, *each)) + "\n" for i, each in enumerate(RANGES))


def table(*rows):
    """A log of one content, whose rows are a status, the bytes sent and a range."""
    lines = (f'{START + i},/a,{row[0]},{row[1]},"{row[2]}"\n' for i, row in enumerate(rows))
    return "time,url,status,bytes,range\n" + "".join(lines)


LOGS = {
    "an added Range": log(f'{CLF} "{HEADER}"'),
    "an added Range without quotes": log(f"{CLF} {HEADER} HIT"),
    "an added Content-Range with a label": log(f'{CLF} cr="{STATED}"'),
    "haproxy's captured header": log(
        "192.0.2.1:5 [{local}] web b/s 0/0/0/1/1 206 {sent} - - ---- 1/1/0/0/0 0/0"
        ' {{bytes={first}-{last}}} "GET /a HTTP/1.1"'
    ),
    "cloudfront": log(
        "{day}\t{clock}\t/a\t206\t{sent}\t{sent}\t{first}\t{last}",
        "#Fields: date time cs-uri-stem sc-status sc-bytes sc-content-len sc-range-start"
        " sc-range-end\n",
    ),
    "cloudfront without its header": log(CLOUDFRONT + "\t{sent}\t{first}\t{last}"),
    "iis, which escapes spaces": log(
        "{day} {clock} /a 206 {sent} bytes+{first}-{last}/8000",
        "#Fields: date time cs-uri-stem sc-status sc-bytes sc(Content-Range)\n",
    ),
    "akamai json": log(
        {"reqTimeSec": "{t}", "reqPath": "a", "bytes": "{sent}", "range": "{first}-{last}"}
    ),
    "akamai": log(
        "1 77 4242 a1 {t}.000 {sent} 192.0.2.1 206 HTTPS a.example GET a 443 {sent} video/mp4 curl"
        " 0 TLSv1.3 8000 - 300 9 - en-US - {first}-{last} -"
    ),
    "caddy": log(
        '{{"ts": {t}, "request": {{"uri": "/a", "headers": {{"Range": ["' + HEADER + '"]}}}},'
        ' "status": 206, "size": {sent}}}'
    ),
    "cloudflare": log(
        '{{"EdgeStartTimestamp": {t}, "ClientRequestURI": "/a", "EdgeResponseBytes": {sent},'
        ' "RequestHeaders": {{"range": "' + HEADER + '"}}}}'
    ),
    "meta": log("{t}000,a,1,8000,{sent},300,{first},{last},60"),
    "ibm": log("{t}000 REST.GET.OBJECT a 8000 {first} {last}"),
    "logfmt": log("time={t} path=/a bytes={sent} http_range=" + HEADER),
    "an offset": log("{t},/a,{first},{sent}", "time,url,offset,bytes\n"),
    "offsets and no bytes": log("{t},/a,{first},{last}", "time,url,range_start,range_end\n"),
    "offsets with a point": log("{t},/a,{first}.0,{last}.0", "time,url,range_start,range_end\n"),
    "offsets with commas": log('{t},/a,"{first:,}",{sent}', "time,url,offset,bytes\n"),
    "only a Content-Range": log("{t},/a," + STATED, "time,url,content_range\n"),
    "a column of any name": log("{t},/a,{sent}," + HEADER, "time,url,bytes,x\n"),
    "beside the upstream's range": log(
        "{t},/a,{sent},bytes=0-9999," + HEADER, "time,url,bytes,slice_range,x\n"
    ),
}
BY_HAND = {
    "nginx": (
        log("{t}|/a|{sent}|" + HEADER),
        {"line_format": "$msec|$uri|$bytes_sent|$http_range"},
    ),
    "nginx's Content-Range": (
        log("{t} /a " + STATED + " {sent}"),
        {"line_format": "$msec $uri $sent_http_content_range $bytes_sent"},
    ),
    "apache": (
        log('[{local}] /a {sent} "' + HEADER + '"'),
        {"line_format": '%t %U %b "%{Range}i"'},
    ),
    "one column": (log("{t},/a,{sent},{first}", "time,url,bytes,p\n"), {"range_column": "p"}),
    "two columns": (log("{t},/a,{first},{last}", "time,url,p,q\n"), {"range_column": "p+q"}),
    "a field's number": (log(CLF + ' "{first}-{last}"'), {"range_column": 11}),
}


@pytest.mark.parametrize("name", [*LOGS, *BY_HAND])
def test_each_way_to_log_a_range_gives_the_same_requests(read, name):
    text, options = BY_HAND.get(name) or (LOGS[name], {})
    trace = read(text, **options)
    assert (trace.offsets.tolist(), trace.sent.tolist()) == ([0, 7000, 300], [100, 1000, 200])
    assert (trace.sizes.tolist(), trace.notes, trace.offsets.dtype) == ([8000], (), np.uint32)


@pytest.mark.parametrize(
    ("status", "sent", "text", "offset", "size"),
    [
        (206, 100, "bytes=500-599", 500, 600),
        (206, 350, "bytes=500-599", 500, 600),  # The server counts its headers.
        (206, 100, "bytes=500-", 500, 600),
        (206, 100, "bytes=500-99999999", 500, 600),
        (206, 0, "bytes=500-599", 500, 501),
        (206, 40, "bytes 500-599/*", 500, 600),
        (206, 40, "bytes 500-599/7000", 500, 7000),
        (206, 100, "BYTES=500-599", 500, 600),
        (206, 330, "bytes=900-999, 500-599,-10", 500, 1000),
        (206, 100, f"bytes={2**40}-", 2**40, 2**40 + 100),
        (206, 100, "bytes=-100", 0, 100),
        (200, 100, "bytes=500-599", 0, 100),
        (304, 0, "bytes=500-599", 0, 2),
        ("-", 100, "bytes=500-599", 500, 600),
    ],
)
def test_a_range_gives_an_offset_and_proves_a_size(read, status, sent, text, offset, size):
    trace = read(table((status, sent, text), (206, 1, "bytes=1-1")))
    assert (trace.offsets.tolist(), trace.sizes.tolist(), trace.notes) == ([offset, 1], [size], ())


def test_a_suffix_is_placed_by_the_size_that_the_whole_log_shows(read):
    trace = read(table((206, 100, "bytes=-100"), (206, 1, "bytes=-1")), table((200, 5000, "-")))
    assert sorted(trace.offsets.tolist()) == [0, 4900, 4999]


@pytest.mark.parametrize("text", ["-", "", "bytes=9-3", "bytes=", "items=1-2", f"bytes={10**30}-"])
def test_a_part_that_the_log_does_not_locate_begins_at_0_and_is_remarked_on(read, text):
    trace = read(table((206, 10, "bytes=50-59"), (206, 10, text), (200, 60, "-")))
    assert trace.offsets.tolist() == [50, 0, 0]
    assert trace.remarks()[1].startswith("1 of 3 requests got a part of a content")


def test_a_log_without_ranges_has_no_offsets(read):
    assert read(table((200, 10, "-"), (206, 10, "bytes=0-9"))).offsets is None
    in_a_query = read(log(CLF.replace("/a", "/a?range=" + HEADER)))
    assert in_a_query.offsets is None
    assert "3 of 3 requests" in in_a_query.notes[0]


@pytest.mark.parametrize("name", ["an added Range", "cloudfront", "only a Content-Range"])
def test_ranges_can_be_turned_off(read, name):
    trace = read(LOGS[name], range_column="none")
    assert (trace.offsets, trace.notes) == (None, ())


@pytest.mark.parametrize(
    "other",
    [
        lambda i: {"offset": 3600},
        lambda i: {"offset": 90 * i},
        lambda i: {"offset": i % 7, "partition": i % 3},
        lambda i: {"log": {"offset": i % 7}},
    ],
    ids=["a time zone", "a place in the log", "a place in a queue", "a shipper's field"],
)
def test_other_offsets_are_not_taken_for_ranges(read, other):
    rows = ({"time": START + i, "url": f"/{i % 3}", "bytes": 5000, **other(i)} for i in range(30))
    assert read("\n".join(map(json.dumps, rows))).offsets is None


def test_offsets_follow_their_requests_through_files_sorting_and_filtering(read):
    def lines(numbers):
        rows = [f"{START + i},/{i % 3},10,bytes={i * (10 <= i < 20)}-\n" for i in numbers]
        random.Random(1).shuffle(rows)
        return "time,url,bytes,range\n" + "".join(rows)

    trace = read(lines(range(20, 30)), lines(range(10, 20)), lines(range(10)))
    assert trace.offsets.tolist() == [0] * 10 + list(range(10, 20)) + [0] * 10
    catalog = {"1": int(trace.sizes[trace.ids == "/1"][0])}
    assert onto_catalog(trace, catalog).offsets.tolist() == [0, 0, 0, 10, 13, 16, 19, 0, 0, 0]


def test_the_coordinators_own_log_has_its_ranges(read):
    lines = [(200, 900, 0), (206, 100, 700)]
    text = "".join(
        access_log._formatted(START + i, "GET", "a", status, sent, 900, "hit", start, None)
        for i, (status, sent, start) in enumerate(lines)
    )
    trace = read(text)
    assert (trace.offsets.tolist(), trace.sent.tolist(), trace.notes) == ([0, 700], [900, 100], ())


@pytest.mark.parametrize("status", ["206.0", "2.06E+02", "\uff12\uff10\uff16", "206 Partial"])
def test_every_spelling_of_206_that_is_kept_has_its_range(read, status):
    text = table((206, 10, "bytes=5-14"), (status, 10, "bytes=7-16"))
    assert read(text, status_column="status").offsets.tolist() == [5, 7]


def test_a_range_cannot_be_in_three_columns(read):
    with pytest.raises(InputError, match="range_column takes one column, or two"):
        read(table((206, 10, "bytes=5-14")), range_column="range+status+bytes")
