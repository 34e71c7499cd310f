import json

import pytest
from typer.testing import CliRunner

from edgecdn import InputError
from edgecdn.cli import app
from tests.traces.layouts import COMBINED, PLAIN, Layout
from tests.traces.samples import assert_is_the_sample, table

NGINX = '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent'


@pytest.mark.parametrize(
    ("line_format", "line"),
    [
        (NGINX + ' "$http_referer" "$http_user_agent"', COMBINED),
        (f"log_format main '{NGINX} '\n    '\"$http_referer\"';", COMBINED),
        (r'LogFormat "%h %l %u %t \"%r\" %>s %b \"%{Referer}i\"" combined', COMBINED),
        (NGINX, {"log": COMBINED + "\n", "stream": "stdout"}),
        (
            "$msec|$http_user_agent|$request_length|$bytes_sent|$status|$scheme://$host$request_uri",
            "{t}.000|{ua}|{hash}|{sent}|{status}|https://{host}{target}",
        ),
        (
            "$time_iso8601 $upstream_status $request $status ${bytes_sent}B",
            "{iso} 502, 404 {line} {status} {sent}B",
        ),
        (
            '{"a":"$msec","b":"$uri","c":"$status","d":"$bytes_sent"}',
            '{{"a":"{t}","b":"{path}","c":"{status}","d":"{sent}"}}',
        ),
        (
            r"%{msec}t\t%D\t%m\t%U%q\t%s\t%O",
            "{t}000\t{micros}\t{method}\t{target}\t{status}\t{sent}",
        ),
        (
            "[%{%d/%b/%Y %T}t.%{msec_frac}t %{%z}t] %v:%p %I %B %>s %r",
            "[{at:%d/%b/%Y %T}.000 +0000] {host}:443 {hash} {sent} {status} {line}",
        ),
    ],
    ids=range(9),
)
def test_a_servers_own_format_string_reads_its_log(read, line_format, line):
    log = Layout(line).log([*PLAIN, PLAIN[0]._replace(status=404)])
    trace = read(log, line_format=line_format)
    assert_is_the_sample(trace)
    assert trace.skipped == {"other status": 1}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"line_format": "$request $status"}, "no field like .time_local"),
        ({"line_format": "combined"}, "no field like"),
        ({"line_format": "$msec $request"}, "does not match"),
        ({"line_format": NGINX, "size_column": "x"}, "no column 'x'"),
        ({"line_format": NGINX, "delimiter": ","}, "leave out"),
        ({"delimiter": "::"}, "one character"),
        ({"delimiter": "^"}, "not in its lines"),
        ({"delimiter": ",", "format": "jsonl"}, "no delimiter"),
        ({"query_column": 3}, "keep_query"),
        ({"size_column": 6}, "two roles"),
        ({"host_column": 4}, "is the time"),
    ],
)
def test_an_option_that_cannot_apply_is_refused(read, options, cause):
    with pytest.raises(InputError, match=cause):
        read(Layout(COMBINED).log(), **options)


@pytest.mark.parametrize(("given", "mark"), [("^", "^"), ("tab", "\t"), ("¦", "¦"), (" ", " ")])
def test_any_character_may_be_the_delimiter(read, given, mark):
    log = table(lambda t: f'"{t}"', mark)
    assert_is_the_sample(read(log, delimiter=given))


def test_the_command_takes_a_line_format():
    log = Layout(COMBINED).log()
    done = CliRunner().invoke(app, ["trace", "-", "--json", "--line-format", NGINX], input=log)
    facts = json.loads(done.stdout)
    assert facts["bytes"] == sum(request.whole for request in PLAIN)
    assert facts["columns"]["size"] == "body_bytes_sent"
