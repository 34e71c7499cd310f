"""The variants of a content: which request fields select a stored response, after RFC 9111 4.1.

Two fields are treated apart, because many origins vary on them for bytes that never differ.
`Accept-Encoding` makes a variant only of a response that the origin has in fact compressed.
`Origin` makes none: it selects the header fields, once the origin has confirmed the bytes.
"""

import functools
import re
from collections.abc import Iterable, Mapping

from cdn_core.http_caching.cache_keys import with_details
from cdn_core.http_caching.fields import Fields, members, value_of

CODINGS = "br", "gzip"
"""The compressed variants that are kept, the smaller first."""
ACCEPT_ENCODING = "accept-encoding"

_NO_VARIANT = {ACCEPT_ENCODING, "origin", "cookie", "authorization"}
"""A response that varies on a viewer's identity is stored only if a rule answers for that."""
_OF_A_PREFLIGHT = "access-control-request-"
_COMPRESSIBLE = re.compile(r"^text/|json|javascript|xml|wasm|mpegurl|font/[ot]tf", re.IGNORECASE)
_REFUSED = re.compile(r"\s*q\s*=\s*0(\.0*)?\s*", re.IGNORECASE)


@functools.lru_cache(maxsize=64)
def accepted_codings(accept_encoding: str) -> tuple[str, ...]:
    """Those of CODINGS that a request with this Accept-Encoding takes."""
    listed = (each.partition(";") for each in accept_encoding.lower().split(","))
    takes = {name.strip(): not _REFUSED.fullmatch(weight) for name, _, weight in listed}
    return tuple(coding for coding in CODINGS if takes.get(coding, takes.get("*", False)))


def codings_for(request: Mapping[str, str]) -> tuple[str, ...]:
    """The codings in which a request may be answered. A range is always of the plain bytes."""
    return () if "range" in request else accepted_codings(request.get(ACCEPT_ENCODING, ""))


def varied_names(response: Fields) -> tuple[str, ...]:
    """The request fields of which each value has its own stored response."""
    names = members(response, "vary") - _NO_VARIANT
    return tuple(sorted(name for name in names if not name.startswith(_OF_A_PREFLIGHT)))


def variant_key(key: str, names: Iterable[str], request: Mapping[str, str]) -> str:
    """The key of the variant that this request selects by these fields, before compression."""
    values = (re.sub(r"\s*,\s*", ",", request.get(name, "")) for name in names)
    return with_details(key, list(zip(names, values, strict=True)))


@functools.lru_cache(maxsize=4096)
def compressed_key(key: str, coding: str) -> str:
    return with_details(key, [(ACCEPT_ENCODING, coding)])


def key_of_response(key: str, request: Mapping[str, str], response: Fields) -> str:
    """The key under which the response to this request is stored."""
    key = variant_key(key, varied_names(response), request)
    coding = (value_of(response, "content-encoding") or "").lower()
    return compressed_key(key, coding) if coding in codings_for(request) else key


def varies_on_origin(response: Fields) -> bool:
    return "origin" in members(response, "vary")


def may_be_compressed(response: Fields) -> bool:
    """Whether a plain response suggests that the origin would compress it if it were asked to."""
    is_plain = value_of(response, "content-encoding") is None
    is_text = is_compressible(value_of(response, "content-type") or "")
    return is_plain and is_text and ACCEPT_ENCODING in members(response, "vary")


def is_compressible(content_type: str) -> bool:
    return _COMPRESSIBLE.search(content_type) is not None
