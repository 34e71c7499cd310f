"""Finds the column with the client's address, by a table of the names that logs have for it.

Logs also have the addresses of servers and upstreams, so a column of addresses is not enough. This
role is filled after all the others, and a log is therefore read alike with and without zones.
"""

import re
from collections.abc import Collection, Sequence

from cdn_core.errors import InputError
from cdn_core.traces.addresses import address_in
from cdn_core.traces.roles.names import plain, words
from cdn_core.traces.roles.values import Sample, present

_NAMES = {
    "caddyserver.com/docs/logging": "request.client_ip request.remote_ip request.remote_addr",
    "nginx.org/en/docs/varindex.html": "remote_addr",
    "w3.org/TR/WD-logfile.html, also for CloudFront, IIS and Google Cloud Storage": "c-ip",
    "developers.cloudflare.com/logs/reference/log-fields/zone/http_requests": "ClientIP",
    "techdocs.akamai.com/datastream2/docs/data-set-parameters": "cliIP",
    "cloud.google.com/logging/docs/reference/v2/rest/v2/LogEntry": "httpRequest.remoteIp",
    "learn.microsoft.com/azure/frontdoor/monitor-front-door": "properties.clientIp clientIp_s",
    "doc.traefik.io/traefik/observability/access-logs": "ClientHost ClientAddr",
    "istio.io/latest/docs/tasks/observability/logs/access-log": "downstream_remote_address",
    "elastic.co/docs/reference/ecs/ecs-field-reference": "client.address source.ip source.address",
    "docs.aws.amazon.com/AmazonS3/latest/userguide/LogFormat.html, and Bunny": "remote_ip",
    "docs.aws.amazon.com/athena/latest/ug/cloudfront-logs.html": "request_ip",
    "docs.zeek.org/en/master/logs/http.html": "id.orig_h",
    "The usual names in other tables": "client client_ip_address client:port remote_address"
    " remote_host remote viewer_ip user_ip visitor_ip src_ip",
}
"""The names of the client's address by their source, the best first. Case and punctuation are
ignored, and so are the keys above a nested one.
"""
_BARE_NAMES = ("ip", "ipaddress", "ipaddr")
"""These count only at the top level, since `host.ip` or `destination.ip` is a server's."""
_HEADERS = {
    "developer.mozilla.org/docs/Web/HTTP/Headers/X-Forwarded-For": "X-Forwarded-For xff",
    "RFC 7239": "Forwarded",
    "nginx.org/en/docs/http/ngx_http_realip_module.html": "X-Real-IP",
    "developers.cloudflare.com/fundamentals/reference/http-headers": "CF-Connecting-IP"
    " True-Client-IP",
    "fastly.com/documentation/reference/http/http-headers/Fastly-Client-IP": "Fastly-Client-IP",
    "devcenter.heroku.com/articles/http-routing": "fwd",
}
"""The headers in which a proxy passes the address on. A viewer can forge them, so they are read
only if the user chooses one, or if the log has nothing better.
"""
_HEADER_PREFIXES = ("", "http", "cs", "request", "reqhttp")
_OF_SERVERS = "upstream origin backend target proxy server host destination dest local agent node"
_MOST_SERVERS = 20
"""A column without a telling name holds clients only if a sample has more distinct values."""

_OWN = [plain(name) for names in _NAMES.values() for name in names.split()]
_FORWARDED = [plain(name) for names in _HEADERS.values() for name in names.split()]


def client_column(sample: Sample, chosen: str | None, taken: Collection[str] = ()) -> str | None:
    """Return the column that the user has `chosen`, or else the client's among those not `taken`.

    A sample may have no rows, and the names then decide alone.
    """
    if chosen:
        return _chosen(chosen, list(sample))
    free = {name: found for name, found in sample.items() if name not in taken}
    ranks = {name: rank for name in free if (rank := _rank(name)) is not None}
    named = sorted(ranks, key=ranks.__getitem__)
    if with_addresses := [name for name in named if any(map(address_in, present(free[name])))]:
        return with_addresses[0]
    # LTSV calls the client `host`, and the site `vhost`: ltsv.org.
    if "host" in free and "vhost" in sample:
        return "host"
    unnamed = [n for n in free if (n.isdecimal() or plain(n) == "host") and _are_viewers(free[n])]
    return unnamed[0] if len(unnamed) == 1 else next(iter(named), None)


def is_forwarding_header(name: str) -> bool:
    return plain(name) in _FORWARDED


def _rank(name: str) -> int | None:
    *parents, _ = parts = name.removeprefix("_source.").split(".")
    if {word for parent in parents for word in words(parent)} & {*_OF_SERVERS.split()}:
        return None
    endings = [plain(" ".join(parts[i:])) for i in range(len(parts))]
    fits = [
        *(own in endings for own in _OWN),
        endings[0] in _BARE_NAMES,
        *(_is_header(name, header) for header in _FORWARDED),
    ]
    return fits.index(True) if any(fits) else None


def _is_header(name: str, header: str) -> bool:
    """Tell whether a column's name is a server's spelling of a header, which is given plain."""
    return any(plain(name.rpartition(".")[2]) == prefix + header for prefix in _HEADER_PREFIXES)


def _are_viewers(values: Sequence[str]) -> bool:
    """Tell whether a column has too many hosts for servers. Upstreams are logged with ports."""
    hosts = {value for value in present(values) if not re.search(r"(\.\d+|\]):\d+", value)}
    return len(hosts) > _MOST_SERVERS and sum(map(bool, map(address_in, hosts))) > len(hosts) / 10


def _chosen(wanted: str, names: Sequence[str]) -> str:
    found = [
        *(name for name in names if name == wanted),
        *(name for name in names if plain(name) == plain(wanted)),
        *(name for name in names if _is_header(name, plain(wanted))),
    ]
    if found:
        return found[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    raise InputError(f"client_column: no column {wanted!r}; there are {', '.join(names[:40])}")
