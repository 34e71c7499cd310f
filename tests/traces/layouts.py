"""The same requests as each known server, CDN and collector writes them."""

import json
from typing import NamedTuple

from tests.traces.samples import REQUESTS, START, moment

AGENT = "Mozilla/5.0 (X11; Linux x86_64) Player/2.1 (KHTML, like Gecko)"
PART = 1000
"""What a range request is sent."""


class Request(NamedTuple):
    t: int
    path: str
    whole: int
    host: str = "cdn.example.com"
    query: str = "v=1"
    method: str = "GET"
    status: int = 200

    def fields(self):
        at = moment(self.t)
        sent = PART if self.status == 206 else self.whole
        target = f"{self.path}?{self.query}"
        return self._asdict() | {
            "sent": sent,
            "target": target,
            "url": f"https://{self.host}{target}",
            "line": f"{self.method} {target} HTTP/1.1",
            "key": self.path[1:],
            "hash": int(self.path[3:-3]) * 104_729_311,
            "range": f"bytes 0-{sent - 1}/{self.whole}" if self.status == 206 else "-",
            "local": f"{at:%d/%b/%Y:%H:%M:%S %z}",
            "iso": f"{at:%FT%T}.000Z",
            "at": at,
            "since": self.t - START,
            "ip": f"192.0.2.{self.t % 200}",
            "micros": self.t * 7919 % 900_000,
            "ms": self.t * 7919 % 900,
            "ua": AGENT,
            "ua_": AGENT.replace(" ", "%20"),
        }


PLAIN = [Request(t, f"/v/{c}.ts", size) for t, c, size in REQUESTS]


class Layout(NamedTuple):
    line: str | dict
    has: str = "method status query"
    """Which of method, status, query, host and whole (a content's whole size) it logs."""
    head: str = ""

    def log(self, requests=PLAIN):
        lines = (_filled(self.line, request.fields()) for request in requests)
        lines = (line if isinstance(line, str) else json.dumps(line) for line in lines)
        return self.head + "".join(line + "\n" for line in lines)


def _filled(template, fields):
    if isinstance(template, dict):
        return {key: _filled(value, fields) for key, value in template.items()}
    if isinstance(template, list):
        return [_filled(value, fields) for value in template]
    return template.format(**fields)


def _json(pairs):
    return dict(pair.split("=", 1) for pair in pairs.split())


HOST = "method status query host"
ALL = "method status query host whole"
CLIENT = "{ip} - - [{local}]"
TAIL = '"https://www.example.com/" "{ua}"'
COMBINED = CLIENT + ' "{line}" {status} {sent} ' + TAIL
ELB = "{iso} app/lb/50d {ip}:2817 10.0.0.1:80 0.000 0.{ms:03} 0.000 {status} - 34 {sent}"
ELB += ' "{method} {url} HTTP/1.1" "{ua}" - -'
ENVOY = '{sent} {ms} 1 "{ip}" "{ua}" "id-{t}" "{host}" "10.0.0.1:80"'
HAPROXY = "{ip}:3317 [{at:%d/%b/%Y:%T}.000] www~ files/s1 1/0/3/6/{ms} {status} {sent}"
HAPROXY += " - - ---- 1/1/1/1/0 0/0"
CLOUDFRONT = _json(
    "date={at:%F} time={at:%T} x-edge-location=AMS1-C1 sc-bytes={sent} c-ip={ip} cs-method={method}"
    " cs(Host)=d1.example.net cs-uri-stem={path} sc-status={status} cs(Referer)=-"
    " cs(User-Agent)={ua_} cs-uri-query={query} cs(Cookie)=- x-edge-result-type=Hit"
    " x-edge-request-id=r{t} x-host-header={host} cs-protocol=https cs-bytes={ms} "
    "time-taken=0.{ms:03}"
)
CLOUDFRONT_LINE = "\t".join(CLOUDFRONT.values())
AZURE = {
    "time": "{iso}",
    "properties": _json(
        "httpMethod={method} requestUri={url} requestBytes={ms} responseBytes={sent}"
        " httpStatusCode={status} originUrl=https://o.example.com/ timeTaken=0.{ms:03}"
    ),
}
NGINX_JSON = _json(
    "time_local={local} request_time=0.{ms:03} remote_addr={ip} host={host} request_method={method}"
    " uri={path} args={query} upstream_status=404 status={status} request_length={ms}"
    " upstream_response_length={micros} body_bytes_sent={sent} sent_http_content_range={range}"
)

LAYOUTS = {
    "duration before the request": Layout(CLIENT + ' {micros} "{line}" {status} {sent} ' + TAIL),
    "duration before the status": Layout(CLIENT + ' "{line}" 0.{ms:03} {status} {sent} ' + TAIL),
    "duration before the size": Layout(CLIENT + ' "{line}" {status} {ms} {sent} ' + TAIL),
    "duration after the size": Layout(CLIENT + ' "{line}" {status} {sent} {micros}'),
    "two statuses": Layout(CLIENT + ' "{line}" {status} 200 {sent} ' + TAIL),
    "labelled size": Layout(CLIENT + ' "{line}" {status} ' + TAIL + " rt=0.{ms:03} bytes={sent}"),
    "ingress-nginx": Layout(
        COMBINED + " {ms} 0.{ms:03} [web-80] [] 10.0.0.1:80 {sent} 0.000 200 a{t}"
    ),
    "forwarded list": Layout("10.0.0.1, " + COMBINED),
    "names of people": Layout('pc{ms}.example.net - a{ms}.doe [{local}] "{line}" {status} {sent}'),
    "host as client": Layout('{host} - - [{local}] "{line}" {status} {sent}', HOST),
    "syslog": Layout("Jan 13 23:55:00 web{ms}.example.com nginx: " + COMBINED),
    "kubernetes": Layout("{iso} stdout F " + COMBINED),
    "iso time": Layout('{ip} - - {iso} "{line}" {status} {sent} ' + TAIL),
    "vhost_combined": Layout("{host}:443 " + COMBINED, HOST),
    "host as identity": Layout('{ip} {host} - [{local}] "{line}" {status} {sent}', HOST),
    "host after the time": Layout(CLIENT + ' {host} "{line}" {status} {sent}', HOST),
    "host at the end": Layout(COMBINED + ' "{host}"', HOST),
    "nginx proxy manager": Layout(
        '[{local}] - 200 {status} - {method} https {host} "{target}" [Client {ip}] [Length {sent}]'
        ' [Gzip -] [Sent-to 10.0.0.1] "{ua}" "-"',
        "method query host",
    ),
    "nginx json": Layout(NGINX_JSON, ALL),
    "traefik clf": Layout(COMBINED + ' {since} "files@docker" "http://10.0.0.1:80" {ms}ms'),
    "traefik json": Layout(
        _json(
            "DownstreamContentSize={sent} DownstreamStatus={status} OriginStatus=0 StartUTC={iso}"
            " Duration={ms}000000"
            " RequestContentSize=0 RequestHost={host} RequestMethod={method} RequestPath={target}"
            " RequestScheme=http ServiceURL=http://10.0.0.1"
        ),
        HOST,
    ),
    "haproxy": Layout("Jan 13 23:55:00 lb haproxy[1]: " + HAPROXY + ' {{a|b c}} {{}} "{line}"'),
    "haproxy, HTTP/2": Layout(HAPROXY + ' "{method} {url} HTTP/2.0"', HOST),
    "envoy": Layout('[{iso}] "{line}" {status} - 0 ' + ENVOY, HOST),
    "istio": Layout(
        '[{iso}] "{line}" {status} - via_upstream - "-" 0 ' + ENVOY + " out|80||a", HOST
    ),
    "envoy, shortened": Layout('[{iso}] "{line}" {status} - 0 {sent} {ms} 1 "{ip}" "{ua}"'),
    "envoy json": Layout(
        _json(
            "start_time={iso} method={method} path={target} response_code={status} duration={ms}"
            " response_flags=- bytes_received=0 bytes_sent={sent} authority={host}"
        ),
        HOST,
    ),
    "caddy": Layout(
        {
            "ts": "{t}.0",
            "msg": "handled request",
            "request": _json("remote_ip={ip} method={method} host={host} uri={target}"),
            **_json("bytes_read=0 duration=0.{ms:03} size={sent} status={status}"),
            "resp_headers": {"Content-Range": ["{range}"]},
        },
        ALL,
    ),
    "caddy console": Layout(
        "{at:%Y/%m/%d %T}.000\tINFO\thttp.log.access\thandled request\t"
        '{{"request": {{"method": "{method}", "host": "{host}", "uri": "{target}"}},'
        ' "duration": 0.{ms:03}, "size": {sent}, "status": {status}}}',
        HOST,
    ),
    "ecs": Layout(
        {"message": COMBINED, "host": {"name": "web{ms}.example.com"}}
        | _json(
            "@timestamp={iso} log.file.path=/var/log/a.log url.path={path} url.query={query}"
            " url.domain={host} http.request.method={method} http.request.body.bytes={ms}"
            " http.response.status_code={status} http.response.body.bytes={sent}"
            " event.duration={ms}000000"
        ),
        HOST,
    ),
    "vector": Layout(
        {"message": COMBINED}
        | _json("file=/var/log/a.log host=w{ms}.example.com source_type=file timestamp={iso}")
    ),
    "vector, parsed": Layout(
        {"request": "{line}"}
        | _json(
            "client={ip} file=/var/log/a.log host=w{ms}.example.com source_type=file size={sent}"
            " status={status} timestamp={iso}"
        )
    ),
    "docker": Layout({"log": COMBINED + "\n", "stream": "stdout", "time": "2030-01-01T00:00:00Z"}),
    "docker around json": Layout(
        {"log": "{" + json.dumps(NGINX_JSON) + "}\n", "time": "2030-01-01T00:00:00Z"}, ALL
    ),
    "logfmt": Layout(
        'ts={iso} msg="sent path=/x" method={method} path="{target}" host={host} took={ms}ms'
        " status={status} bytes={sent}",
        HOST,
    ),
    "heroku": Layout(
        '{iso} heroku[router]: at=info method={method} path="{target}" host={host} fwd="{ip}"'
        " service={ms}ms status={status} bytes={sent}",
        HOST,
    ),
    "ltsv": Layout(
        "time:[{local}]\thost:{ip}\treq:{line}\tstatus:{status}\tsize:{sent}\treqsize:{ms}"
        "\tua:{ua}\treqtime:0.{ms:03}\tvhost:{host}",
        HOST,
    ),
    "s3": Layout(
        '7a {host} [{local}] {ip} - 3E REST.{method}.OBJECT {key} "{line}" {status} - {sent}'
        ' {whole} {ms} 9 "-" "{ua}" -',
        ALL,
    ),
    "alb": Layout("h2 " + ELB + ' arn:a "Root=1" "{host}" "-" 0 {iso} "forward"', HOST),
    "classic elb": Layout(ELB, HOST),
    "cloudfront": Layout(
        CLOUDFRONT_LINE, HOST, f"#Version: 1.0\n#Fields: {' '.join(CLOUDFRONT)}\n"
    ),
    "cloudfront, no header": Layout(CLOUDFRONT_LINE, HOST),
    "cloudfront, plain": Layout(CLOUDFRONT_LINE, HOST, "\t".join(CLOUDFRONT) + "\n"),
    "cloudfront json": Layout(CLOUDFRONT, HOST),
    "cloudfront real-time": Layout(
        "{t}.000\t{ip}\t0.{ms:03}\t{status}\t{sent}\t{method}\thttps\t{host}\t{target}\t{ms}\tAMS"
        "\tr{t}\t{host}\t0.{ms:03}\tHTTP/2.0",
        HOST,
    ),
    "w3c, quoted": Layout(
        '{at:%F %T} "{ua} ""x""" {method} "{target}" {status} {sent}',
        head="#Fields: date time cs(User-Agent) cs-method cs-uri sc-status sc-bytes\n",
    ),
    "iis w3c": Layout(
        "{at:%F %T} {method} {path} {query} {ua_} {host} {status} 0 0 {sent} {ms} {ms}",
        HOST,
        "#Software: IIS\n#Fields: date time cs-method cs-uri-stem cs-uri-query cs(User-Agent)"
        " cs-host sc-status sc-substatus sc-win32-status sc-bytes cs-bytes time-taken\n",
    ),
    "iis": Layout(
        "{ip}, -, {at:%m/%d/%y, %T}, W3SVC2, WEB, 10.0.0.1, {ms}, 163, {sent}, {status}, 0,"
        " {method}, {path}, {query},"
    ),
    "google": Layout(
        {
            "httpRequest": _json(
                "requestMethod={method} requestUrl={url} requestSize={ms} responseSize={sent}"
                " status={status} cacheFillBytes=5 latency=0.{ms:03}s"
            ),
            **_json("receiveTimestamp=2030-01-01T00:00:00Z timestamp={iso}"),
        },
        HOST,
    ),
    "google storage": Layout(
        '"{t}000000","{method}","{target}","{status}","{ms}","{sent}","{ms}000","{host}","{key}"',
        HOST,
        "time_micros,cs_method,cs_uri,sc_status,cs_bytes,sc_bytes,time_taken_micros,cs_host,cs_object\n",
    ),
    "azure": Layout(AZURE, HOST),
    "azure, in records": Layout({"records": [AZURE]}, HOST),
    "akamai json": Layout(
        _json(
            "reqTimeSec={t} bytes={sent} statusCode={status} reqHost={host} reqMethod={method}"
            " reqPath={key} objSize={whole} totalBytes={micros} queryStr={query}"
            " turnAroundTimeMSec=0 transferTimeMSec={ms}"
        ),
        ALL,
    ),
    "akamai": Layout(
        "1 77 4242 a{ms} {t}.000 {sent} {ip} {status} HTTPS {host} {method} {key} 443 {sent}"
        " video/mp4 {ua_} 0 TLSv1.3 {whole} - 300 {micros} {query} -",
        ALL,
    ),
    "akamai, with timings": Layout(
        "1 4242 a{ms} {t} 77 1 2 {micros} {sent} {ip} {status} HTTPS {host} {method} {key} 443",
        "method status",
    ),
    "cloudflare": Layout(
        _json(
            "CacheResponseBytes={micros} ClientRequestBytes={ms} ClientRequestHost={host}"
            " ClientRequestMethod={method} ClientRequestURI={target} EdgeResponseBytes={sent}"
            " EdgeResponseStatus={status} EdgeStartTimestamp={iso} OriginResponseStatus=0"
        ),
        HOST,
    ),
    "bunny": Layout(
        "HIT|{status}|{t}000|{sent}|51234|{ip}|https://www.example.com/|{url}|DE|{ua}|a{t}|NL",
        "status query host",
    ),
    "fastly": Layout(
        _json(
            "timestamp={iso} client_ip={ip} host={host} url={target} request_method={method}"
            " response_state=HIT response_status={status} response_body_size={sent}"
            " time_elapsed={ms}000"
        ),
        HOST,
    ),
    "wikimedia": Layout(
        "{since}\t{hash}\t{sent}\t0.{ms:03}",
        "",
        "relative_unix\thashed_host_path_query\tresponse_size\ttime_firstbyte\n",
    ),
    "wikimedia, no header": Layout("{since}\t{hash}\tjpeg\t{sent}\t1.2E-4", ""),
    "meta": Layout(
        "{t}000,{hash},1,{whole},{sent},{ms},-1,-1,60",
        "whole",
        "timestamp,cacheKey,OpType,objectSize,responseSize,responseHeaderSize,rangeStart,rangeEnd,TTL\n",
    ),
    "meta, no header": Layout("{t}000,{hash},1,{whole},{sent},{ms},-1,-1,60,1,1", "whole"),
    "meta, key-value": Layout(
        "{t},{hash},40,{method},1,{sent}", "method", "op_time,key,key_size,op,op_count,size\n"
    ),
    "twitter": Layout("{since},n:{hash},14,{sent},{ms},get,0", ""),
    "twitter, with tabs": Layout("{since}\tn:{hash}\t14\t{sent}\t{ms}\tget\t0", ""),
    "ibm": Layout("{since}000 REST.{method}.OBJECT {hash} {sent}", "method"),
}

TIMED = {
    "start": (
        *("traefik clf", "traefik json", "haproxy", "haproxy, HTTP/2", "envoy", "istio", "ecs"),
        *("envoy, shortened", "envoy json", "logfmt", "s3", "google", "akamai json", "fastly"),
    ),
    "end": (
        *("duration before the status", "labelled size", "ingress-nginx", "nginx json", "caddy"),
        *("caddy console", "docker around json", "ltsv", "cloudfront", "cloudfront, no header"),
        *("cloudfront, plain", "cloudfront json", "cloudfront real-time", "iis w3c", "iis"),
        *("google storage", "azure", "azure, in records"),
    ),
}
"""The layouts that say how long each response took, by the moment that their timestamps mark."""
