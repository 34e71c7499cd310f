"""Reading each request's zone from its client's address."""

import io
import json
from dataclasses import fields

import numpy as np
import polars as pl
import pytest

import edgecdn
from cdn_core.errors import InputError
from cdn_core.scenario.cluster import Cluster
from cdn_core.scenario.file import load_scenario
from cdn_core.scenario.log_options import LogOptions
from cdn_core.traces.addresses import address_in, without_addresses
from cdn_core.traces.reading import read_logs
from cdn_core.workload.demand import load_demand
from tests.traces.layouts import COMBINED, HAPROXY, LAYOUTS, PLAIN, Layout, Request

ZONES = [
    {"name": "low", "networks": ["192.0.2.0/26", "2001:db8::/123"]},
    {"name": "high", "networks": ["192.0.2.64/26", "2001:db8::20/123"]},
    {"name": "servers", "networks": ["10.0.0.0/8"]},
]
EXPECTED = [{0: 1, 1: 2}.get(request.t % 200 // 64, 0) for request in PLAIN]
LINE = '[{local}] "{line}" {status} {sent}'


def named(key):
    """A JSON log that has servers' addresses before the client's."""
    others = {"upstream_addr": "10.0.0.{ms}", "server": {"ip": "10.0.0.1"}, "host.ip": "10.0.0.2"}
    return Layout({"time": "{iso}", "url": "{path}", "bytes": "{sent}", **others, key: "{ip}"})


WITH_CLIENTS = {
    **{name: each for name, each in LAYOUTS.items() if "{ip}" in str(each.line)},
    "ecs": Layout(LAYOUTS["ecs"].line | {"source": {"ip": "{ip}"}}),
    "server in the usual place": Layout("10.0.0.1 {ip} - " + LINE),
    "two times": Layout("<134>1 {iso} 10.0.0.1 nginx - - - " + COMBINED),
    "forwarded list": Layout("{ip}, 10.0.0.1 - - " + LINE),
    "list after a host": Layout("{host} {ip}, 10.0.0.1 - - " + LINE),
    "server first": Layout("10.0.0.1:443 " + COMBINED),
    "syslog from an address": Layout("Jan 13 23:55:00 10.0.0.1 nginx: " + COMBINED),
    "client first": Layout("{ip} {host} - - " + LINE),
    "client alone": Layout("{ip} " + LINE),
    "client last": Layout("- - - " + LINE + ' 10.0.0.1:80 "{ip}"'),
    "squid": Layout("{t}.000  0 {ip} TCP_MISS/200 {sent} GET {url} - DIRECT/10.0.0.1 -"),
    "xferlog": Layout("{at:%a %b %d %T %Y} 0 {ip} {sent} {path} b _ o a x ftp 0 * c"),
    "istio in full": Layout(
        '[{iso}] "{line}" {status} - via_upstream - "-" 0 {sent} {ms} 1 "-" "{ua}" "id" "{host}"'
        ' "10.0.0.1:80" out|80||a 10.0.0.2:4 10.0.0.3:80 {ip}:4321 - default'
    ),
    "caddy console": Layout(
        LAYOUTS["caddy console"].line.replace('"method"', '"remote_ip": "{ip}", "method"')
    ),
    "w3c": Layout(
        "{at:%F %T} 10.0.0.1 {path} {ip} {sent}",
        head="#Fields: date time s-ip cs-uri-stem c-ip sc-bytes\n",
    ),
    "csv": Layout(
        "{t},{path},10.0.0.1,{ip},{sent}", head="Time,URL,Server IP,Client IP Address,Bytes\n"
    ),
    "table without a header": Layout("{iso}\t10.0.0.1\t{ip}\t{path}\t{sent}"),
    **{key: named(key) for key in ("ClientIP", "cliIP", "source.ip", "ip", "http_x_real_ip")},
}


@pytest.fixture
def zoned(tmp_path):
    """Reads these files' texts or bytes for a cluster with zones."""

    def zoned(*files, zones=ZONES, **options):
        paths = [tmp_path / f"zoned{i}" for i in range(len(files))]
        for path, data in zip(paths, files, strict=True):
            path.write_bytes(data.encode() if isinstance(data, str) else data)
        return read_logs(paths, LogOptions(**options), cluster=Cluster(zones=zones))

    return zoned


class OverIpv6(Request):
    def fields(self):
        return super().fields() | {"ip": f"2001:db8::{self.t % 200 // 2:x}"}


@pytest.mark.parametrize("name", WITH_CLIENTS)
def test_each_layout_gives_the_zones_and_otherwise_the_same_trace(zoned, read, name):
    trace, plain = zoned(text := WITH_CLIENTS[name].log()), read(text)
    assert trace.zones.tolist() == EXPECTED
    assert plain.zones is None
    assert "client" not in plain.columns
    for field in {each.name for each in fields(trace)} - {"zones", "columns", "notes"}:
        assert np.array_equal(getattr(trace, field), getattr(plain, field)), field
    assert "192.0.2" not in repr(trace)


@pytest.mark.parametrize("name", ["haproxy", "alb", "syslog", "squid", "s3", "akamai"])
def test_ipv6_addresses_are_told_from_their_ports(zoned, name):
    assert zoned(WITH_CLIENTS[name].log([OverIpv6(*r) for r in PLAIN])).zones.tolist() == EXPECTED


@pytest.mark.parametrize(
    ("line_format", "line"),
    [
        ("$server_addr $remote_addr:$remote_port $msec $uri", "10.0.0.1 {ip}:443 {t} {path}"),
        ("%A %a %t %U", "10.0.0.1 {ip} [{local}] {path}"),
        ('%t %U "%{X-Forwarded-For}i"', '[{local}] {path} "{ip}, 10.0.0.1"'),
    ],
)
def test_a_line_format_names_the_client(zoned, line_format, line):
    text = Layout(line).log([OverIpv6(*r) if r.t % 2 else r for r in PLAIN])
    assert zoned(text, line_format=line_format).zones.tolist() == EXPECTED


def test_parquet_has_clients_too(zoned):
    rows = [{"time": r.t, "url": r.path, "remote_addr": r.fields()["ip"]} for r in PLAIN]
    pl.DataFrame(rows).write_parquet(file := io.BytesIO())
    assert zoned(file.getvalue()).zones.tolist() == EXPECTED


BEHIND_A_PROXY = {
    "11": Layout("10.0.0.1 - - " + LINE + ' "-" "{ua}" "{ip}, 10.0.0.2"'),
    "xff": Layout("10.0.0.1 - - " + LINE + ' xff="{ip}, 10.0.0.2"'),
    "13": Layout(HAPROXY.replace("{ip}", "10.0.0.1") + ' {{{ip}|a b}} "{line}"'),
    "X-Forwarded-For": Layout(
        LAYOUTS["caddy"].line
        | {
            "request": {"remote_ip": "10.0.0.1", "uri": "{path}"}
            | {"headers": {"X-Forwarded-For": ["{ip}, 10.0.0.2"]}}
        }
    ),
    "x-forwarded-for": Layout(
        "{t},{path},10.0.0.1,{ip}", head="time,url,remote_addr,http_x_forwarded_for\n"
    ),
}


@pytest.mark.parametrize("column", BEHIND_A_PROXY)
def test_a_forwarded_address_is_read_only_on_request(zoned, column):
    text = BEHIND_A_PROXY[column].log()
    assert set(zoned(text).zones) == {3}
    assert "client_column" in zoned(text, zones=ZONES[:2]).notes[-1]
    assert zoned(text, client_column=column).zones.tolist() == EXPECTED
    assert zoned(text, client_column="none").zones is None
    with pytest.raises(InputError, match="client_column: "):
        zoned(text, client_column="59")


@pytest.mark.parametrize(
    "layout",
    [
        LAYOUTS["names of people"],
        named("backend_ip"),
        Layout("10.0.0.1 pc{ms}.example.net - - " + LINE + " 10.0.0.{since}:80"),
        Layout("Jan 13 23:55:00 10.0.0.1 nginx: a{ms}f - " + LINE + " upstream=10.0.0.{since}"),
        Layout("{t},{path},10.0.0.1", head="time,url,host\n"),
    ],
)
def test_a_servers_address_is_never_the_clients(zoned, layout):
    trace = zoned(layout.log())
    assert trace.zones is None
    assert "No client's IP address" in trace.notes[-1]


@pytest.mark.parametrize(
    ("field", "address"),
    [
        ("192.0.2.1:443", "192.0.2.1"),
        ('"[2001:db8::1]:443"', "2001:db8::1"),
        ("[2001:db8::1]", "2001:db8::1"),
        ("::ffff:192.0.2.1:443", "::ffff:192.0.2.1"),
        ("unknown, 192.0.2.1,10.0.0.1", "192.0.2.1"),
        ("unknown,%20192.0.2.1", "192.0.2.1"),
        ('for="[2001:db8::1]:4711";by=10.0.0.1', "2001:db8::1"),
        ("192.0.2.1.example.net", None),
        ("9f86d081884c7d65", None),
        ("-", None),
    ],
)
def test_the_first_address_of_a_field_counts(field, address):
    assert address_in(field) == address


def test_zones_follow_their_requests_through_sorting_merging_and_skipping(zoned):
    combined, nameless = Layout(COMBINED), LAYOUTS["names of people"]
    refused = [request._replace(status=404) for request in PLAIN[:9]]
    trace = zoned(
        nameless.log(PLAIN[2::3]),
        combined.log([*refused, *PLAIN[::3]][::-1]),
        LAYOUTS["s3"].log(PLAIN[1::3]),
    )
    expected = [zone * (i % 3 < 2) for i, zone in enumerate(EXPECTED)]
    assert trace.zones.tolist() == expected
    assert f"{expected.count(0)} of the requests ({expected.count(0) / 120:.1%})" in trace.notes[-1]
    assert "40 have a host's name" in trace.notes[-1]


def test_a_study_reads_the_log_again_when_the_networks_change(tmp_path):
    (log := tmp_path / "log").write_text(Layout(COMBINED).log())
    fleet = [{"name": "a", "zone": "low", "count": 1, "storage": "1 MB", "streams": 9}]
    keys = {"traffic.trace": log, "traffic.log.versions": True, "cluster.fleet": fleet}

    def scenario(zones):
        return load_scenario("isps", keys | {"cluster.zones": zones})

    assert load_demand(scenario(ZONES)).trace.zones.tolist() == EXPECTED
    assert load_demand(scenario(ZONES[:1])).trace.zones.tolist() == [z % 2 for z in EXPECTED]
    assert load_demand(scenario([{"name": "low"}])).trace.zones is None
    result = edgecdn.simulate(scenario(ZONES), runs=1, warmup=0)
    sent = np.bincount(EXPECTED, [request.whole for request in PLAIN]).tolist()
    assert [zone.bytes for zone in result.zones] == pytest.approx([*sent[1:], 0, sent[0]], rel=0.05)
    assert "192.0.2.1" not in json.dumps(result.to_dict(), default=str)


def test_an_error_quotes_no_address(read):
    with pytest.raises(InputError, match=r"like '\(address\) - - \[13/Jan/2025:23:55:00 "):
        read(Layout(COMBINED).log(), line_format="$msec|$uri")
    text = "[2001:db8::1]:80 ip=2001%3Adb8%3A%3A1 ip:2001:db8::2:54321 at 12:30:00, ::ffff:1.2.3.4"
    hidden = without_addresses(text)
    assert "db8" not in hidden
    assert "1.2.3" not in hidden
    assert "12:30:00" in hidden
