"""The table of the words with which caches log how they handled a request.

A response is uncacheable if the log's own cache would not store it. A miss or an expiry is not
that, and neither is a word that leaves it open, such as Cloudflare's `unknown`.
"""

import re
from typing import NamedTuple


class _Words(NamedTuple):
    """One cache's words, in lower case and without their punctuation."""

    source: str
    uncacheable: str
    others: str


_CACHES = {
    "nginx": _Words(
        "nginx.org/en/docs/http/ngx_http_upstream_module.html#var_upstream_cache_status",
        "bypass",
        "hit miss expired stale updating revalidated",
    ),
    "Cloudflare": _Words(
        "developers.cloudflare.com/cache/concepts/cache-responses",
        "dynamic bypass",
        "hit miss expired stale updating revalidated none unknown",
    ),
    "Varnish": _Words(
        "varnish-cache.org/docs/trunk/reference/varnishncsa.html",
        "pass pipe hitpass hitmiss hitforpass hitformiss",
        "hit miss synth",
    ),
    "Fastly": _Words(
        "fastly.com/documentation/reference/vcl/variables/miscellaneous/fastly-info-state",
        "pass hitpass",
        "hit miss none error",
    ),
    "Azure Front Door": _Words(
        "learn.microsoft.com/azure/frontdoor/monitor-front-door",
        "privatenostore cachenoconfig",
        "hit remotehit partialhit miss",
    ),
    "Azure CDN": _Words(
        "learn.microsoft.com/previous-versions/azure/mt759237(v=azure.100)",
        "confignocache uncacheable",
        "tcphit tcpmiss tcpexpiredhit tcpexpiredmiss none",
    ),
    "Google Media CDN": _Words(
        "cloud.google.com/media-cdn/docs/logging", "uncacheable", "hit miss stale revalidated"
    ),
    "Bunny": _Words("docs.bunny.net/cdn/logging", "bypass", "hit miss expired stale revalidated"),
    "The Cache-Status header": _Words("RFC 9211", "fwdbypass fwdmethod", "hit fwd"),
}
_UNCACHEABLE = {word for cache in _CACHES.values() for word in cache.uncacheable.split()}
_KNOWN = _UNCACHEABLE | {word for cache in _CACHES.values() for word in cache.others.split()}

NOT_CACHEABLE = r"^(?i:0|0[.,]0+|false|no|n|f)$"
"""What a column named `cacheable`, such as Akamai's, has for an uncacheable response."""


def is_known(status: str) -> bool:
    """Tell whether a text begins like a cache status."""
    return any(re.sub(r"[^a-z]", "", status.lower()).startswith(word) for word in _KNOWN) and bool(
        _KNOWN & _phrases(status)
    )


def is_uncacheable(status: str) -> bool:
    """Tell whether a status means that the response would not be stored.

    A chain of caches logs a list. The response is then cacheable if any of them had a hit.
    """
    layers = [_phrases(layer) for layer in status.split(",")]
    has_hit = any("hit" in layer and not layer & _UNCACHEABLE for layer in layers)
    return not has_hit and any(layer & _UNCACHEABLE for layer in layers)


def _phrases(status: str) -> set[str]:
    """Return each run of up to three words, joined, so that `HIT-FOR-PASS` has `hitforpass`."""
    words = re.findall(r"[a-z]+", status[:200].lower())
    return {"".join(words[i : i + n]) for i in range(len(words)) for n in (1, 2, 3)}
