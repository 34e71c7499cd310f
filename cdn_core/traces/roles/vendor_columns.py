"""The table of known logs whose columns have names: JSON keys, headings or a `#Fields` line."""

from collections.abc import Iterable
from typing import NamedTuple

from cdn_core.traces.roles.names import plain


class Vendor(NamedTuple):
    """One vendor's column names. Each role lists the names that may fill it, the best first.

    Case and punctuation are ignored, and `a+b` stands for two columns together.
    """

    source: str
    """The page that documents these names."""
    marks: str
    """Names that no other vendor uses. Any one of them identifies the log as this vendor's."""
    time: str = ""
    id: str = ""
    size: str = ""
    method: str = ""
    status: str = ""
    host: str = ""
    query: str = ""
    object_size: str = ""
    length: str = ""
    range: str = ""
    range_end: str = ""
    repeats: str = ""
    cache_status: str = ""
    duration: str = ""
    """The time that the whole response took, or the timestamp of its other end."""
    duration_unit: str = ""
    end_times: str = ""
    """Those of the names in `time` that mark the end of a response, and not its start."""

    @property
    def duration_names(self) -> list[str]:
        return self.duration.replace("+", " ").split()


_W3C = Vendor(
    "w3.org/TR/WD-logfile.html",
    "cs-uri-stem cs-uri",
    time="date+time time_micros",
    id="cs-uri-stem cs-uri",
    size="sc-bytes",
    method="cs-method",
    status="sc-status",
    host="cs-host",
    query="cs-uri-query",
    duration="time-taken",
    end_times="date+time time_micros timestamp(ms) timestamp",
)
NGINX = Vendor(
    "nginx.org/en/docs/varindex.html",
    "",
    time="msec time_iso8601 time_local",
    id="request_uri request uri document_uri",
    size="body_bytes_sent bytes_sent",
    method="request_method",
    status="status",
    host="host http_host server_name",
    query="args query_string",
    object_size="sent_http_content_range",
    length="sent_http_content_length",
    range="http_range",
    cache_status="upstream_cache_status",
    duration="request_time",
    duration_unit="s",
    end_times="msec time_iso8601 time_local",
)
"""The variables of a `line_format`. They have no marks, since any table may use such headings."""

VENDORS = {
    "CloudFront": _W3C._replace(
        source="docs.aws.amazon.com/AmazonCloudFront/latest/DeveloperGuide"
        "/standard-logs-reference.html",
        marks="x-edge-location x-edge-result-type x-edge-request-id x-host-header sc-content-len",
        time="date+time timestamp(ms) timestamp",
        host="x-host-header cs-host",
        length="sc-content-len",
        range="sc-range-start",
        range_end="sc-range-end",
        duration_unit="s",
    ),
    "Google Cloud Storage": _W3C._replace(
        source="cloud.google.com/storage/docs/access-logs",
        marks="time_micros+cs_object",
        duration="time_taken_micros",
        duration_unit="us",
    ),
    "IIS": _W3C._replace(
        source="learn.microsoft.com/windows/win32/http/w3c-logging",
        marks="sc-win32-status sc-substatus s-sitename",
        duration_unit="ms",
    ),
    "W3C": _W3C,
    "Cloudflare": Vendor(
        "developers.cloudflare.com/logs/reference/log-fields/zone/http_requests",
        "ClientRequestURI ClientRequestPath",
        time="EdgeStartTimestamp EdgeEndTimestamp",
        id="ClientRequestURI ClientRequestPath",
        size="EdgeResponseBytes EdgeResponseBodyBytes CacheResponseBytes",
        method="ClientRequestMethod",
        status="EdgeResponseStatus",
        host="ClientRequestHost",
        # developers.cloudflare.com/logs/reference/custom-fields
        object_size="ResponseHeaders.content-range",
        range="RequestHeaders.range",
        cache_status="CacheCacheStatus",
        duration="EdgeEndTimestamp",
    ),
    "Akamai DataStream 2": Vendor(
        "techdocs.akamai.com/datastream2/docs/data-set-parameters",
        "reqTimeSec",
        time="reqTimeSec",
        id="reqPath",
        size="bytes totalBytes rspContentLen",
        method="reqMethod",
        status="statusCode",
        host="reqHost",
        query="queryStr",
        object_size="objSize",
        range="range",
        cache_status="cacheable",
        duration="downloadTime turnAroundTimeMSec+transferTimeMSec transferTimeMSec",
        duration_unit="ms",
    ),
    "Google Cloud CDN, Media CDN": Vendor(
        "cloud.google.com/logging/docs/reference/v2/rest/v2/LogEntry",
        "httpRequest.requestUrl",
        time="timestamp",
        id="httpRequest.requestUrl",
        size="httpRequest.responseSize",
        method="httpRequest.requestMethod",
        status="httpRequest.status",
        cache_status="jsonPayload.cacheStatus",
        duration="httpRequest.latency",
        duration_unit="s",
    ),
    "Azure Front Door": Vendor(
        "learn.microsoft.com/azure/frontdoor/monitor-front-door",
        "properties.requestUri requestUri_s requestUri+responseBytes",
        time="time TimeGenerated TimeGenerated[UTC]",
        id="properties.requestUri requestUri_s requestUri",
        size="properties.responseBytes properties.sentBytes responseBytes_s responseBytes",
        method="properties.httpMethod httpMethod_s httpMethod",
        status="properties.httpStatusCode properties.httpStatus httpStatusCode_s httpStatusCode_d"
        " httpStatusCode",
        cache_status="properties.cacheStatus cacheStatus_s cacheStatus",
        duration="properties.timeTaken timeTaken_s timeTaken_d timeTaken",
        duration_unit="s",
        end_times="time TimeGenerated TimeGenerated[UTC]",
    ),
    "Traefik": Vendor(
        "doc.traefik.io/traefik/observability/access-logs",
        "DownstreamStatus DownstreamContentSize RouterName",
        time="StartUTC StartLocal time",
        id="RequestPath",
        size="DownstreamContentSize OriginContentSize",
        method="RequestMethod",
        status="DownstreamStatus OriginStatus",
        host="RequestHost RequestAddr",
        object_size="downstream_Content-Range",
        range="request_Range",
        duration="Duration",
        duration_unit="ns",
        end_times="time",
    ),
    "Caddy": Vendor(
        "caddyserver.com/docs/logging",
        "request.uri+ts",
        time="ts",
        id="request.uri",
        size="size",
        method="request.method",
        status="status",
        host="request.host",
        object_size="resp_headers.Content-Range",
        range="request.headers.Range",
        duration="duration",
        duration_unit="s",
        end_times="ts",
    ),
    "Envoy, Istio": Vendor(
        "istio.io/latest/docs/tasks/observability/logs/access-log",
        "response_flags",
        time="start_time",
        id="path x-envoy-origin-path",
        size="bytes_sent",
        method="method",
        status="response_code",
        host="authority :authority",
        duration="duration",
        duration_unit="ms",
    ),
    "Elastic Common Schema": Vendor(
        "elastic.co/docs/reference/ecs/ecs-field-reference",
        "url.original url.path url.full ecs.version",
        time="@timestamp",
        id="url.original url.full url.path",
        size="http.response.body.bytes http.response.bytes",
        method="http.request.method",
        status="http.response.status_code",
        host="url.domain destination.domain",
        query="url.query",
        duration="event.duration",
        duration_unit="ns",
    ),
    "ALB, as Athena and Vector name its fields": Vendor(
        "docs.aws.amazon.com/elasticloadbalancing/latest/application"
        "/load-balancer-access-logs.html",
        "elb_status_code",
        time="time timestamp",
        id="request_url request",
        size="sent_bytes",
        method="request_verb request_method",
        status="elb_status_code",
        duration="request_creation_time",
    ),
    "S3, as Athena names its fields": Vendor(
        "docs.aws.amazon.com/AmazonS3/latest/userguide/LogFormat.html",
        "bucket_owner",
        time="requestdatetime time",
        id="key",
        size="bytes_sent",
        method="operation",
        status="http_status",
        host="bucket_name bucket",
        object_size="object_size",
        duration="total_time",
        duration_unit="ms",
    ),
    "Bunny": Vendor(
        "docs.bunny.net/cdn/logging",
        "pullZoneId",
        time="timestamp",
        id="url path",
        size="bytesSent",
        status="statusCode",
        host="host",
        cache_status="cacheStatus",
    ),
    "Fastly": Vendor(
        "fastly.com/documentation/guides/integrations/streaming-logs/useful-variables-to-log",
        "response_state fastly_is_edge fastly_server",
        cache_status="response_state",
        duration="time_elapsed",
        duration_unit="us",
    ),
    "Zeek": Vendor(
        "docs.zeek.org/en/master/logs/http.html",
        "response_body_len+uri",
        time="ts",
        id="uri",
        size="response_body_len",
        method="method",
        status="status_code",
        host="host",
    ),
    "Twitter's caches": Vendor(
        "github.com/twitter/cache-trace",
        "key_size+value_size",
        time="timestamp",
        id="key anonymized_key",
        size="value_size",
        method="operation op",
    ),
    "Wikimedia": Vendor(
        "wikitech.wikimedia.org/wiki/Data_Platform/Data_Lake/Traffic/Caching",
        "relative_unix",
        time="relative_unix",
        id="hashed_path_query hashed_host_path_query hashed_host_and_path",
        size="response_size",
    ),
    "Meta's CDN": Vendor(
        "github.com/cacheMon/cache_dataset",
        "cacheKey+objectSize",
        time="timestamp",
        id="cacheKey",
        size="responseSize",
        object_size="objectSize",
        range="rangeStart",
        range_end="rangeEnd",
    ),
    "Meta's key-value caches": Vendor(
        "github.com/cacheMon/cache_dataset",
        "op_count+key_size",
        time="op_time",
        id="key",
        size="size",
        method="op",
        repeats="op_count",
    ),
}


_NOT_ROLES = ("source", "marks", "duration_unit", "end_times")


def vendor_of(names: Iterable[str]) -> Vendor | None:
    spelled = _by_plain(names)
    return next((vendor for vendor in VENDORS.values() if _first(vendor.marks, spelled)), None)


def roles_of(vendor: Vendor, names: Iterable[str]) -> dict[str, list[str]]:
    spelled = _by_plain(names)
    choices = [(k, v) for k, v in vendor._asdict().items() if k not in _NOT_ROLES]
    return {role: found for role, text in choices if (found := _first(text, spelled))}


def _by_plain(names: Iterable[str]) -> dict[str, str]:
    return {plain(name): name for name in reversed(list(names))}


def _first(choices: str, spelled: dict[str, str]) -> list[str]:
    for choice in choices.split():
        if all(plain(part) in spelled for part in choice.split("+")):
            return [spelled[plain(part)] for part in choice.split("+")]
    return []
