"""Logs that are in no table: read where names and values agree, and refused where they do not."""

import json

import pytest

from edgecdn import InputError
from tests.traces.layouts import CLIENT, COMBINED, PART, PLAIN, Layout
from tests.traces.samples import START, assert_is_the_sample


def table(columns, requests=PLAIN):
    """From `name=template` pairs, or from templates alone for a table without a header."""
    pairs = [column.rpartition("=") for column in columns.split()]
    head = ",".join(name for name, _, _ in pairs) + "\n" if pairs[0][0] else ""
    return Layout(",".join(cell for _, _, cell in pairs), head=head).log(requests)


@pytest.mark.parametrize(
    "columns",
    [
        "time=0.{ms} logged={iso} url={path} bytes={sent}",
        "request_time=0.{ms} start_time={since} url={path} bytes={sent}",
        "time_to_serve={ms} event_time={iso} url={path} bytes={sent}",
        "end_time={micros}000000 created_at={iso} url={path} bytes={sent}",
        "ts={t} content_type=video/mp4 origin_url=http://o/ video_url={url} bytes={sent}",
        "ts={t} path=/var/log/access.log resource={path} bytes={sent}",
        "ts={t} key=k1 object={hash} bytes={sent}",
        "ts={t} request_id=r{t} user_id={ms} photo_id={hash} return_size={sent}",
        "ts={t} pop_id={ms} product_id={hash} size={sent}",
        "ts={t} url={path} header_size={ms} request_bytes={ms} bytes_in={ms} bytes_out={sent}",
        "ts={t} url={path} video_length={ms} resp_len={sent}",
        "ts={t} url={path} bytes={sent} area_code=404 response_time=503 cache_status=304",
        "ts={t} url={path} bytes={sent} upstream_status=502 code={status}",
        "ts={t} url={path} bytes={sent} host=client{ms}.example.net",
        "ts={t} url={path} bytes={sent} host=edge{ms}.example.net ip={ip}",
        "ts={t} url={path} file_size={sent}",
        "{iso} {ip} {method} {path} https://www.example.com/{ms} {status} 51234 {micros} {sent}",
    ],
)
def test_a_column_that_only_resembles_the_right_one_is_passed_over(read, columns):
    trace = read(table(columns))
    assert_is_the_sample(trace)
    assert not trace.skipped


@pytest.mark.parametrize(
    ("log", "settling"),
    [
        (table("ts={t} op=2a{ms} size={sent} a={hash} b={ms}"), {"id_column": "a"}),
        (table("ts={t} device_id=0 mode=R offset={hash} length={sent}"), {"id_column": "offset"}),
        (table("ts={t} page_url=/p{ms} video_url={path} bytes={sent}"), {"id_column": 3}),
        (table("time={ms} n={since}.{ms:03} url={path} bytes={sent}"), {"time_column": "n"}),
        (table("ts={t} url={path} ip={ip} volume={sent}"), {"size_column": "volume"}),
        (table("ts={t} url={path} a_bytes={hash} b_bytes={sent}"), {"size_column": 4}),
        (table("{t} {path} {hash} {sent}"), {"size_column": 4}),
        (Layout(CLIENT + ' "{line}" 200 {sent} {hash}').log(), {"size_column": 8}),
    ],
    ids=range(8),
)
def test_a_doubt_is_refused_with_the_option_that_settles_it(read, log, settling):
    with pytest.raises(InputError, match=f"set {next(iter(settling))}"):
        read(log)
    trace = read(log, **settling)
    assert trace.sizes[trace.contents].tolist() == [request.whole for request in PLAIN]


def test_a_guess_can_be_turned_off(read):
    requests = [
        r._replace(host=f"web.example.{'com' if i % 2 else 'org'}") for i, r in enumerate(PLAIN)
    ]
    for log in (
        table("ts={t} host={host} url={path} bytes={sent}", requests),
        Layout("{host} " + COMBINED).log(requests),
    ):
        assert read(log).ids[0].startswith("http://web")
        assert_is_the_sample(read(log, host_column="none"))
        assert read(log, size_column="none").sent is None


def test_the_spellings_of_one_url_are_one_content(read):
    urls = "http://a.example.com:80/x", "https://A.example.com/x", "/x", "/y"
    trace = read("time,url\n" + "".join(f"{START + i},{url}\n" for i, url in enumerate(urls)))
    assert trace.contents.tolist() == [0, 0, 0, 1]


def test_each_host_may_have_a_file_of_its_own(read):
    logs = (f"time,vhost,url\n{START},{host}.example.com,/x\n" for host in "ab")
    assert read(*logs).ids.tolist() == ["http://a.example.com/x", "http://b.example.com/x"]


def test_a_list_of_records_on_one_line_gives_them_all(read):
    records = [{"time": r.t, "url": r.path, "bytes": r.whole} for r in PLAIN]
    lines = (json.dumps({"records": records[i : i + 50]}) for i in (0, 50, 100))
    assert_is_the_sample(read("\n".join(lines)))


def test_a_line_may_stand_for_several_requests(read):
    assert read("op_time,key,key_size,op,op_count,size\n5,a,1,GET,3,9\n").requests == 3


def test_a_range_shows_the_least_that_a_content_has(read):
    head = "#Fields: date time cs-uri-stem sc-bytes sc-content-len sc-range-start sc-range-end\n"
    trace = read(head + "2025-01-01\t00:00:00\t/a\t150\t100\t900\t999\n")
    assert (trace.sizes.tolist(), trace.sent.tolist()) == ([1000], [150])


@pytest.mark.parametrize(
    ("row", "doubt"),
    [
        (lambda i: (START + i, f"/{i % 2}", 5000), "Only 2 contents in 2,000"),
        (lambda i: (START + i, f"/{i}", 5000), "No content is asked for twice"),
        (lambda i: (START, f"/{i % 99}", 5000), "within a second"),
        (lambda i: (START + i, f"/{i % 99}", 200), "Check size_column"),
        (lambda i: (i and START + i, f"/{i % 99}", 5000), "A few times stretch"),
    ],
)
def test_an_implausible_reading_gets_a_warning(read, row, doubt):
    trace = read("time,url,bytes\n" + "".join("{},{},{}\n".format(*row(i)) for i in range(2000)))
    assert [doubt in note for note in trace.notes] == [True]


@pytest.mark.parametrize("whole", ["size={whole}", "object_size={whole}", "content_range={range}"])
def test_a_table_may_have_both_sizes(read, whole):
    parts = [request._replace(status=206) for request in PLAIN]
    trace = read(table("time={t} url={path} bytes_sent={sent} " + whole, parts))
    assert_is_the_sample(trace)
    assert set(trace.sent.tolist()) == {PART}


def test_a_collectors_own_fields_are_never_read_for_a_line_that_is_not_understood(read):
    for wrapper in ({}, {"file": "/srv/web/today"}):
        with pytest.raises(InputError, match=r"time_column|line_format"):
            read(Layout({"timestamp": "{iso}", "message": "sent {path} to {ip}"} | wrapper).log())


def test_empty_responses_at_the_start_do_not_move_the_size(read):
    layout = Layout(COMBINED + " 87 0.001")
    trace = read(layout.log([PLAIN[0]._replace(path="/v/0.ts", whole=0)] * 400 + PLAIN))
    assert trace.sent.sum() == sum(request.whole for request in PLAIN)
