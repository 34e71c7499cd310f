"""The table of known logs whose fields have no names, each with the source for their order."""

import polars as pl

from cdn_core.traces.durations import Timing
from cdn_core.traces.formats.layout import QUOTED, REQUEST, FastPath, RegexLayout, is_number

_NUMBER = r"[0-9]+(?:[.,][0-9]+)?(?:[eE]\+?[0-9]+)?"
_ISO = r"[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9:.]+(?:Z|[+-][0-9:]+)"
_LOCAL = r"[0-9]{2}/[^/ ]+/[0-9]{4}:[0-9:.]+(?: [+-][0-9]{4})?"
_STATUS = r"(?<status>-?[0-9]{1,3}|-)"
_SIZE = r"(?<size>[0-9]+|-)"
_CELL = r"[^\t]*\t"

SQUID = RegexLayout(
    "squid",  # wiki.squid-cache.org/Features/LogFormat
    rf"^\s*(?<time>{_NUMBER})\s+(?<duration>-?[0-9]+)\s+\S+\s+[A-Za-z_]+/(?<status>[0-9]{{3}})\s+"
    r"(?<size>[0-9]+)\s+(?<method>\S+)\s+(?<id>\S+)\s",
    timing=Timing("ms", "end"),
    words=FastPath(
        "time duration client status size method id user",
        is_number("time")
        & is_number("duration")
        & is_number("size")
        & pl.col("user").is_not_null(),
        [pl.col("status").str.tail(3)],
        padded=True,
    ),
)
TIME_ID_SIZE = RegexLayout(
    "time-id-size",  # github.com/sunnyszy/lrb
    rf"^\s*(?<time>{_NUMBER})[ \t]+(?<id>\S+)[ \t]+(?<size>[0-9]+)(?:\s|$)",
    words=FastPath(
        "time id size", is_number("time") & pl.col("id").is_not_null() & is_number("size")
    ),
)
CADDY = RegexLayout(
    "caddy",  # caddyserver.com/docs/caddyfile/directives/log, the console encoder
    r'^(?<time>[0-9][0-9/:. ]+)\t.*\thandled request\t.*?"method": ?"(?<method>[^"]*)",'
    r' ?"host": ?"(?<host>[^"]*)", ?"uri": ?"(?<id>[^"]*)".*?'
    r'(?:"duration": ?"?(?<duration>[^",]*)"?, ?)?"size": ?(?<size>[0-9]+),'
    r' ?"status": ?(?<status>[0-9]+)',
    timing=Timing("s", "end"),
)
VENDOR_LINES = (
    SQUID,
    RegexLayout(
        "s3",  # docs.aws.amazon.com/AmazonS3/latest/userguide/LogFormat.html
        rf"^\S+ (?<host>\S+) \[(?<time>{_LOCAL})\] \S+ \S+ \S+ (?<method>[A-Z0-9]+\.[\w.]+)"
        rf' (?<id>\S+) (?:"[^"?]*(?:\?(?<query>[^" ]*))?[^"]*"|-) {_STATUS} \S+ {_SIZE}'
        r" (?<object_size>[0-9]+|-)(?: (?<duration>[0-9]+))?",
        timing=Timing("ms"),
    ),
    RegexLayout(
        # docs.aws.amazon.com/elasticloadbalancing/latest/application/load-balancer-access-logs.html
        # A Classic Load Balancer writes the same without the first field.
        "alb",
        rf"^(?:[a-z0-9]+ )?(?<time>{_ISO}) \S+ \S+ \S+ (?:-?[0-9.]+ ){{3}}{_STATUS} \S+ \S+"
        rf" {_SIZE} {REQUEST}(?: {QUOTED} \S+ \S+ \S+(?: {QUOTED}){{3}} \S+"
        rf" (?<other_time>{_ISO}))?",
    ),
    RegexLayout(
        "haproxy",  # docs.haproxy.org/3.0/configuration.html, "HTTP log format"
        # With `option logasap`, a plus sign marks a time that ends before the response does.
        rf"\[(?<time>{_LOCAL})\] \S+ \S+ (?:-?[0-9]+/){{4}}(?:(?<duration>[0-9]+)|\+?-?[0-9]+)"
        rf' {_STATUS} \+?{_SIZE} [^"]*{REQUEST}',
        timing=Timing("ms"),
    ),
    RegexLayout(
        # envoyproxy.io/docs/envoy/latest/configuration/observability/access_log/usage
        # Istio adds details after the flags: istio.io/latest/docs/tasks/observability/logs
        "envoy",
        rf"\[(?<time>{_ISO})\] {REQUEST} {_STATUS} (?:-|[A-Z][A-Za-z,]*)"
        rf"(?:(?: \S+ \S+)?(?: {QUOTED}){{1,2}})? [0-9]+ {_SIZE} (?<duration>[0-9]+|-)"
        r" (?:[0-9]+|-)"
        rf' {QUOTED}(?: {QUOTED} {QUOTED} "(?<host>[^"]*)")?',
        timing=Timing("ms"),
    ),
    CADDY,
    RegexLayout(
        "iis",  # learn.microsoft.com/windows/win32/http/iis-logging
        r"^[^,]*, ?[^,]*, ?(?<time>[0-9/.-]+, ?[0-9:]+), ?W3SVC[0-9]*,(?:[^,]*,){2}"
        r" ?(?<duration>[^,]*),[^,]*,"
        rf" ?{_SIZE}, ?{_STATUS},[^,]*, ?(?<method>[^,]*), ?(?<id>.*?), ?(?<query>[^ ]*?),?\s*$",
        pl.col("time").str.replace(", ?", " "),
        timing=Timing("ms", "end"),
    ),
    RegexLayout(
        # techdocs.akamai.com/datastream2/docs/log-format, with the fields in their default order
        "akamai",
        rf"^[0-9] (?:\S+ ){{1,3}}(?<time>[0-9]{{10}}(?:\.?[0-9]+)?) (?:[0-9]+ )*?"
        rf"{_SIZE} \S+[.:]\S+ {_STATUS}"
        r" (?i:HTTP)\S* (?<host>\S+) (?<method>[A-Z]+) (?<id>\S+)(?: [0-9]+ \S+ \S+ \S+ \S+"
        r" (?:TLS\S*|QUIC|-) (?<object_size>[0-9]+|-)(?: \S+ \S+ [0-9]+ (?<query>\S+)"
        r"(?:(?: \S+){2,4}? (?<range>[0-9]+-[0-9,-]*|-[0-9]+)(?:\s|$))?)?)?",
    ),
    RegexLayout(
        # docs.aws.amazon.com/AmazonCloudFront/latest/DeveloperGuide/standard-logs-reference.html
        "cloudfront-bare",
        rf"^(?<time>[0-9-]{{10}}\t[0-9:]{{8}})\t[A-Z]{{3}}[\w-]*\t{_SIZE}\t{_CELL}"
        rf"(?<method>[A-Z]+)\t{_CELL}(?<id>/[^\t]*)\t{_STATUS}(?:\t(?:{_CELL}){{2}}"
        rf"(?<query>[^\t]*)(?:\t(?:{_CELL}){{3}}(?<host>[^\t]*)\t(?:{_CELL}){{2}}"
        rf"(?<duration>[^\t]*)(?:\t(?:{_CELL}){{11}}(?<length>[^\t]*)\t(?<range>[^\t]*)"
        r"\t(?<range_end>[^\t]*))?)?)?",
        pl.col("time").str.replace("\t", " "),
        timing=Timing("s", "end"),
    ),
    RegexLayout(
        # docs.aws.amazon.com/AmazonCloudFront/latest/DeveloperGuide/real-time-logs.html
        "cloudfront-real-time",
        rf"^(?<time>[0-9]{{10}}\.[0-9]{{3}})\t(?:{_CELL}){{1,2}}[0-9]+\.[0-9]+\t{_STATUS}\t{_SIZE}"
        r"\t(?<method>[A-Z]+)\t(?:https?|wss?|grpcs)\t(?<host>[^\t]*)\t(?<id>/[^\t]*)"
        rf"(?:\t[0-9]+\t[A-Z]{{3}}[\w-]*\t(?:{_CELL}){{2}}(?<duration>[0-9]+\.[0-9]{{3}})\t)?",
        timing=Timing("s", "end"),
    ),
    RegexLayout(
        "xferlog",  # manpages.debian.org/xferlog.5, which vsftpd, ProFTPD and WU-FTPD write
        r"(?<time>[A-Za-z]{3} +[0-9]{1,2} [0-9:]{8} [0-9]{4})\s+(?<duration>[0-9]+)\s+\S+\s+"
        r"(?<size>[0-9]+)\s+(?<id>.+?)\s+[ab]\s+[_CUT]+\s+(?<method>[oid])\s+[agr]\s",
        pl.col("method").replace({"o": "GET", "i": "PUT", "d": "DELETE"}),
        timing=Timing("s", "end"),
    ),
    RegexLayout(
        "ibm",  # iotta.snia.org/traces/key-value, IBM's object store, in milliseconds
        r"^(?<time>[0-9]+) (?<method>REST\.[A-Z]+\.OBJECT) (?<id>\S+)"
        r"(?: (?<object_size>[0-9]+)(?: (?<range>[0-9]+) (?<size>[0-9]+))?)?",
        pl.col("time").cast(pl.Float64).truediv(1000).cast(pl.String),
        (pl.col("size").cast(pl.Float64) - pl.col("range").cast(pl.Float64) + 1)
        .clip(0)
        .fill_null(pl.col("object_size").cast(pl.Float64))
        .fill_null(0),
    ),
)
