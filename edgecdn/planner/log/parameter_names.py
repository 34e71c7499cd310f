"""What the names of query parameters usually mean. All names are in lower case."""

_SIGNATURES = {
    "CloudFront's signed URLs": "expires policy signature key-pair-id hash-algorithm",
    "S3's signature version 2": "awsaccesskeyid",
    "Google Cloud CDN's signed URLs": "keyname urlprefix googleaccessid",
    "Azure's shared access signatures": (
        "sig se st sp sv sr spr sip si ss srt skoid sktid skt ske sks skv"
    ),
    "Akamai's token authentication": "hdnts hdntl hdnea __token__",
    "Cloudflare's timed HMAC": "verify",
    "Bunny's and Fastly's token authentication": "token token_path",
    "nginx's secure_link module": "md5",
    "Alibaba's and Tencent's URL authentication": "auth_key sign",
    "OAuth 2, RFC 6750": "access_token",
    "Common usage": "auth hmac jwt exp expiry ticket session",
    "Common usage for a login": "password pass pwd secret apikey api_key",
}
"""The parameters that authorise a request, by their source."""
_SIGNATURE_PREFIXES = ("x-amz-", "x-goog-")
"""Signature version 4 of S3 and of Google Cloud Storage."""

_TRACKING = {
    "Google Ads and Analytics": "gclid gbraid wbraid dclid _ga _gl",
    "Meta": "fbclid igshid",
    "Microsoft Advertising": "msclkid",
    "Mailchimp": "mc_cid mc_eid",
    "jQuery's cache buster": "_",
}
"""The parameters that servers do not read, by their source."""

_SELECTORS = {
    "Common usage for a content": "id file filename name key path url doc item",
    "Common usage for a part": "part seg segment chunk index range bytes start end offset page",
    "Common usage for a variant": "lang format type quality width height",
    "S3's GetObject": "versionid partnumber",
}
"""The parameters that choose among responses which may well have one size, by their source."""

_CACHE_BUSTERS = {
    "Common usage": "v ver t ts time timestamp r rnd rand random cb cachebust nocache"
}
"""The parameters that often hold a number whose only purpose is to defeat caches."""


def _all_of(table: dict[str, str]) -> frozenset[str]:
    return frozenset(" ".join(table.values()).split())


def is_signature(name: str) -> bool:
    return name.lower() in _all_of(_SIGNATURES) or name.lower().startswith(_SIGNATURE_PREFIXES)


def is_tracking(name: str) -> bool:
    return name.lower() in _all_of(_TRACKING) or name.lower().startswith("utm_")


def is_selector(name: str) -> bool:
    return name.lower() in _all_of(_SELECTORS)


def is_cache_buster(name: str) -> bool:
    return name.lower() in _all_of(_CACHE_BUSTERS)
