from cdn_core.http_caching.conditions import content_range, range_field, requested_ranges, select
from tests.http_caching.tables import OURS, date, fields, table

BEFORE, MODIFIED, AFTER = date(-1), date(0), date(1)
STORED = (
    f'etag: "a" | last-modified: {MODIFIED} | cache-control: max-age=60 | expires: {AFTER}'
    " | content-type: video/mp4"
)
RANGE = "range: bytes=0-9"


def answer(asked, stored=STORED, method="GET", size=100):
    return select(method, dict(fields(asked)), tuple(fields(stored)), size)


@table(
    "asked status",
    ("9110 13.1.1", 'if-match: "b", "a"', 200),
    ("9110 13.1.1", "if-match: *", 200),
    ("9110 13.1.1", 'if-match: "b"', 412),
    ("9110 13.1.1", 'if-match: W/"a"', 412),
    ("9110 13.1.2", 'if-none-match: "b", "a"', 304),
    ("9110 13.1.2", 'if-none-match: W/"a"', 304),
    ("9110 13.1.2", "if-none-match: *", 304),
    ("9110 13.1.2", 'if-none-match: "b"', 200),
    ("9110 13.1.3", f"if-modified-since: {MODIFIED}", 304),
    ("9110 13.1.3", f"if-modified-since: {AFTER}", 304),
    ("9110 13.1.3", f"if-modified-since: {BEFORE}", 200),
    ("9110 13.1.3", "if-modified-since: yesterday", 200),
    ("9110 13.1.3", f'if-none-match: "b" | if-modified-since: {AFTER}', 200),
    ("9110 13.1.4", f"if-unmodified-since: {MODIFIED}", 200),
    ("9110 13.1.4", f"if-unmodified-since: {BEFORE}", 412),
    ("9110 13.1.4", "if-unmodified-since: yesterday", 200),
    ("9110 13.1.4", f'if-match: "a" | if-unmodified-since: {BEFORE}', 200),
    ("9110 13.1.5", f'if-range: "a" | {RANGE}', 206),
    ("9110 13.1.5", f'if-range: "b" | {RANGE}', 200),
    ("9110 13.1.5", f'if-range: W/"a" | {RANGE}', 200),
    ("9110 13.1.5", f"if-range: {MODIFIED} | {RANGE}", 206),
    ("9110 13.1.5", f"if-range: {AFTER} | {RANGE}", 200),
    ("9110 13.1.5", 'if-range: "a"', 200),
    ("9110 13.2.2", 'if-match: "b" | if-none-match: "a"', 412),
    ("9110 13.2.2", 'if-match: "a" | if-none-match: "a"', 304),
    ("9110 13.2.2", f'if-none-match: "a" | {RANGE}', 304),
)
def test_conditions_are_evaluated_in_their_order(asked, status):
    assert answer(asked).status == status


@table(
    "asked stored status",
    ("9110 8.8.3.2", 'if-none-match: "a"', 'etag: W/"a"', 304),
    ("9110 8.8.3.2", 'if-match: W/"a"', 'etag: W/"a"', 412),
    ("9110 13.1.5", f'if-range: W/"a" | {RANGE}', 'etag: W/"a"', 200),
    ("9110 8.8.3", 'if-match: "b", "a,b"', 'etag: "a,b"', 200),
    ("9110 8.8.3", 'if-none-match: "aW/b"', 'etag: "aW/b"', 304),
    ("9110 8.8.3", 'if-none-match: "aW/b"', 'etag: "ab"', 200),
    ("9110 8.8.3", 'if-none-match: "a,*,b"', 'etag: "a"', 200),
    ("9110 13.1.1", 'if-match: "a"', "", 412),
    ("9110 13.1.1", "if-match: *", "", 200),
    ("9110 13.1.2", 'if-none-match: "a"', "", 200),
    ("9110 13.1.3", f"if-modified-since: {AFTER}", "", 200),
    ("9110 13.1.4", f"if-unmodified-since: {BEFORE}", "", 200),
)
def test_a_condition_needs_the_same_validator_in_the_right_strength(asked, stored, status):
    assert answer(asked, stored).status == status


@table(
    "wanted size expected",
    ("9110 14.1.2", "bytes=0-0", 100, (206, 0, 1, "bytes 0-0/100")),
    ("9110 14.1.2", "bytes=10-", 100, (206, 10, 100, "bytes 10-99/100")),
    ("9110 14.1.2", "bytes=90-500", 100, (206, 90, 100, "bytes 90-99/100")),
    ("9110 14.1.2", "bytes=-10", 100, (206, 90, 100, "bytes 90-99/100")),
    ("9110 14.1.2", "bytes=-500", 100, (206, 0, 100, "bytes 0-99/100")),
    ("9110 14.1", "Bytes=5-9", 100, (206, 5, 10, "bytes 5-9/100")),
    ("9110 15.5.17", "bytes=100-", 100, (416, 0, 0, "bytes */100")),
    ("9110 14.1.2", "bytes=-0", 100, (416, 0, 0, "bytes */100")),
    ("9110 14.1.2", "bytes=0-", 0, (416, 0, 0, "bytes */0")),
    ("9110 14.2", "bytes=-5", 0, (200, 0, 0, None)),
    ("9110 14.2", "bytes=9-5", 100, (200, 0, 100, None)),
    ("9110 14.2", "bytes=-", 100, (200, 0, 100, None)),
    ("9110 14.2", "lines=0-5", 100, (200, 0, 100, None)),
    (OURS, f"bytes=0-{'9' * 5000}", 100, (200, 0, 100, None)),
)
def test_a_range_selects_its_bytes(wanted, size, expected):
    status, sent, start, stop = answer(f"range: {wanted}", size=size)
    assert (status, start, stop, dict(sent).get("content-range")) == expected
    assert [value for name, value in sent if name == "content-length"] == [str(stop - start)]


@table("asked", ("9110 9.3.2", ""), ("9110 14.2", RANGE))
def test_a_head_has_the_fields_of_a_whole_get_and_no_bytes(asked):
    assert answer(asked, method="HEAD") == (200, answer("").fields, 0, 0)


@table(
    "asked present absent",
    ("9110 15.3.7", RANGE, "etag cache-control expires content-type", ""),
    ("9110 15.4.5", "if-none-match: *", "etag cache-control expires", "content-type"),
    ("9110 8.6", "if-none-match: *", "etag", "content-length"),
    ("9110 14.3", "", "accept-ranges", "content-range"),
    (OURS, 'if-match: "b"', "content-length", "cache-control expires content-type"),
    (OURS, "range: bytes=100-", "content-length", "cache-control expires content-type"),
)
def test_each_status_has_its_own_fields(asked, present, absent):
    names = {name for name, _ in answer(asked).fields}
    assert names >= {*present.split(), "access-control-allow-origin"}
    assert names.isdisjoint(absent.split())


@table(
    "stated expected",
    ("9110 14.4", "content-range: bytes 10-19/100", (10, 20, 100)),
    ("9110 14.4", "content-range: bytes 10-19/*", None),
    ("9110 14.4", "content-range: bytes */100", None),
    ("9110 14.4", "content-range: lines 10-19/100", None),
    ("9110 14.4", "", None),
)
def test_a_content_range_counts_only_with_its_bytes_and_the_size(stated, expected):
    assert content_range(fields(stated)) == expected


@table("start stop value", ("9110 14.1.2", 0, 1, "bytes=0-0"), ("9110 14.1.2", 5, 9, "bytes=5-8"))
def test_a_range_field_names_its_last_byte(start, stop, value):
    assert range_field(start, stop) == ("range", value)


@table(
    "wanted ranges",
    ("9110 14.1.2", "bytes=50-59, 0-9,,-1", [(50, 60), (0, 10), (99, 100)]),
    ("9110 14.1.2", "bytes=0-9,10-19", [(0, 10), (10, 20)]),
    ("9110 14.2", "bytes=5-20,50-,0-9,0-9", [(0, 21), (50, 100)]),
    ("9110 14.1.1", "bytes=0-9,100-", [(0, 10)]),
    ("9110 14.1.1", "bytes=100-,200-", []),
    ("9110 14.1.1", "bytes=0-9,9-0", None),
    ("9110 17.15", "bytes=" + ",".join(f"{n}-{n}" for n in range(65)), None),
)
def test_several_ranges_send_no_byte_twice(wanted, ranges):
    assert requested_ranges({"range": wanted}, (), 100) == ranges
