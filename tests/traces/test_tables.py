"""Tables whose header has a mark or is missing, and times that a table's spaces cut apart."""

import pytest

from edgecdn import InputError
from tests.traces.layouts import CLIENT, ELB, PLAIN, Layout
from tests.traces.samples import assert_is_the_sample

XFERLOG = "{at:%a %b %e %T %Y} 3 {ip} {sent} {path} b _ o a guest@example.org ftp 0 * c"


@pytest.mark.parametrize("delimiter", "\t, |")
@pytest.mark.parametrize("mark", ["#fields", "#Fields:", "#", "#columns", "%", "//"])
def test_a_mark_before_the_header_is_not_a_column(read, mark, delimiter):
    head = f"{mark} ts size url\n".replace(" ", delimiter)
    assert_is_the_sample(read(Layout("{t} {sent} {path}".replace(" ", delimiter), head=head).log()))


def test_a_number_sign_may_head_the_rows_numbers(read):
    rows = "".join(f"{i + 1},{r.t},{r.path},{r.whole},\n" for i, r in enumerate(PLAIN))
    assert_is_the_sample(read("#,time,url,bytes,remark\n" + rows))


def test_only_zeeks_http_log_has_requests(read):
    with pytest.raises(InputError, match="Zeek's files log"):
        read(Layout("{t}\t{path}", head="#path\tfiles\n#fields\tts\tfilename\n").log())


@pytest.mark.parametrize(
    "time",
    [
        "{at:%a %b %e %T %Y}",
        "[{at:%a %b %d %T UTC %Y}]",
        "{at:%a, %d %b %Y %T} GMT",
        "{at:%b %d, %Y %I:%M:%S %p}",
        "{at:%m/%d/%Y %I:%M:%S %p}",
        "{at:%d %B %Y %T %z}",
    ],
)
def test_a_time_may_have_spaces_in_a_table_of_spaces(read, time):
    for line in (time + " GET {path} 200 {sent}", "{ip} {sent} " + time + " {path}"):
        assert_is_the_sample(read(Layout(line).log()))


def test_xferlog_has_downloads_and_their_durations(read):
    upload = Layout(XFERLOG.replace(" o a", " i r")).log(PLAIN[:2])
    trace = read(Layout(XFERLOG.replace("{path}", "/a b{path}")).log() + upload)
    assert_is_the_sample(trace)
    assert (trace.skipped, set(trace.durations.tolist())) == ({"other method": 2}, {3})
    assert trace.start == PLAIN[0].t - 3


def test_a_tcp_connection_is_no_request(read):
    tcp = Layout('{iso} lb {ip}:1 10.0.0.1:80 0.001 0.001 0.001 - - 82 {sent} "- - - " "-" - -')
    trace = read(tcp.log() * 2 + Layout(ELB).log())
    assert_is_the_sample(trace)
    assert trace.skipped == {"no content id": 2 * len(PLAIN)}


def test_a_status_and_a_size_may_be_inside_the_requests_quotes(read):
    requests = [*PLAIN, PLAIN[0]._replace(status=404)]
    for line in ('"{line} {status} {sent}" "-" "{ua}"', '"{line} {status}" {sent} "-" "{ua}"'):
        assert_is_the_sample(read(Layout(f"{CLIENT} {line}").log(requests)))
    with pytest.raises(InputError, match="line_format"):
        read(Layout(CLIENT + ' "{line} {sent} {status}"').log())


@pytest.mark.parametrize(
    ("line", "settling"),
    [
        ("{t} {ms} {micros} {hash} {sent} {ip}", {"id_column": 4}),
        ("{t}\t{since}\t{sent}\t{ms}\t{hash}", {"id_column": 5}),
        ("{t},a.example.org,{hash},{ms},{sent},51234", {"id_column": 3}),
    ],
)
def test_a_wide_table_without_a_header_is_not_taken_for_time_id_and_size(read, line, settling):
    with pytest.raises(InputError, match=f"set {next(iter(settling))}"):
        read(Layout(line).log())
    size = {"size_column": line.replace(",", " ").split().index("{sent}") + 1}
    assert_is_the_sample(read(Layout(line).log(), **settling, **size))


@pytest.mark.parametrize("size", ["{sent}.0", '"{sent:,}"'])
def test_an_unnamed_size_may_be_spelled_as_a_spreadsheet_does(read, size):
    assert_is_the_sample(read(Layout("{iso},{ip},GET,{path},200," + size).log()))


def test_a_fixed_layouts_line_may_have_no_break_spaces(read):
    assert_is_the_sample(read(Layout(XFERLOG).log().replace(" ", "\u00a0", 6)))
