"""Validates the addresses in `[catalog]`, and supplies the defaults for caching an origin."""

import contextlib
import hashlib
import ipaddress
import re
from collections.abc import Collection, Mapping
from typing import Any
from urllib.parse import quote, urlsplit

DEFAULT_FLEET = {"name": "edge", "count": 4, "storage": "2 GB", "streams": 256}
"""The servers that cache an origin when the scenario describes none."""

_OF_AN_ORIGIN = "origin-"
_BUCKET = re.compile(r"[A-Za-z0-9][\w.-]{1,254}", re.ASCII)
_HOST = re.compile(r"(?:(\*\.)?([^\s:/@*?#\[\]]+)|\[([0-9a-f:.]+)\])(?::([0-9]{1,5}))?")
_NAME = re.compile(r"[\w-]+(\.[\w-]+)*", re.ASCII)


def checked_origin(text: str) -> str:
    """Validate an origin's URL, and return it in a normal form that ends in a slash.

    No error message repeats the URL, because it may hold a password.
    """
    try:
        parts = urlsplit(text.strip())
        host = (parts.hostname or "").encode("idna").decode()
        is_valid = parts.scheme in ("http", "https", "s3") and host and parts.port != 0
    except ValueError:
        is_valid = False
    if not is_valid or not text.strip().isprintable() or " " in host:
        raise ValueError("should be a URL like https://files.example.org/ or s3://bucket/prefix")
    if "?" in text or "#" in text:
        raise ValueError("should be a prefix, with no query or fragment")
    if {".", ".."} & set(parts.path.split("/")):
        raise ValueError("should have no dot segment in its path")
    path = parts.path.removesuffix("/") + "/"
    if parts.scheme == "s3":
        if not _BUCKET.fullmatch(parts.netloc):
            raise ValueError("should name only a bucket; set AWS_ENDPOINT_URL and AWS's other keys")
        return f"s3://{parts.netloc}{path}"
    login, at, _ = parts.netloc.rpartition("@")
    port = "" if parts.port in (None, 443 if parts.scheme == "https" else 80) else f":{parts.port}"
    place = f"[{host}]{port}" if ":" in host else host + port
    return f"{parts.scheme}://{login}{at}{place}{quote(path, '/%,=:@!$&()*+;')}"


def checked_host(text: str) -> str:
    """Validate an entry of `catalog.follow_redirects_to`, and return it in a normal form."""
    if found := _HOST.fullmatch(text.strip().lower()):
        wildcard, name, address, port = found.groups("")
        with contextlib.suppress(ValueError):
            name = name.removesuffix(".").encode("idna").decode()
            host = f"[{ipaddress.IPv6Address(address)}]" if address else wildcard + name
            is_name = _NAME.fullmatch(name) and not (wildcard and name.split(".")[-1].isdigit())
            if (address or is_name) and 0 < int(port or 1) < 2**16:
                return f"{host}:{int(port)}" if port else host
    raise ValueError("should be a host like files.example.net, *.example.net or 192.0.2.1:9000")


def without_credentials(url: str) -> str:
    return re.sub(r"^(\w+://)[^/]*@", r"\1", url)


def catalog_version(url: str) -> str:
    """Return a digest by which two services can check that they cache the same origin.

    It does not reveal the URL, and it does not depend on the credentials.
    """
    return _OF_AN_ORIGIN + hashlib.sha256(without_credentials(url).encode()).hexdigest()[:16]


def is_of_an_origin(version: str) -> bool:
    return version.startswith(_OF_AN_ORIGIN)


def with_origins_defaults(data: Mapping[str, Any], overridden: Collection[str]) -> dict[str, Any]:
    """Add a small fleet and the default caching policy, unless the user has chosen others."""
    data = dict(data)
    if isinstance(cluster := data.get("cluster", {}), dict):
        given = {*overridden, *(f"cluster.{key}" for key in cluster)}
        if given.isdisjoint(("cluster.servers", "cluster.slots", "cluster.fleet")):
            data["cluster"] = {**cluster, "fleet": [dict(DEFAULT_FLEET)]}
    return with_usual_policy(data, overridden)


def with_usual_policy(data: Mapping[str, Any], overridden: Collection[str]) -> dict[str, Any]:
    """Default to empty servers and the recommended preset, as suits a cache of real traffic.

    If the user has chosen an eviction rule instead, its copies default to pull-through.
    """
    data = dict(data)
    if isinstance(policy := data.get("policy", {}), dict):
        is_chosen = bool(policy.keys() - {"placement", "zoning", "copy_budget"})
        is_chosen |= "policy.eviction" in overridden or "policy.preset" in overridden
        usual = {} if is_chosen else {"preset": "recommended"}
        if "policy.eviction" in overridden or "eviction" in policy:
            usual["copy_source"] = "through"
        data["policy"] = {"placement": "empty", **usual, **policy}
    return data
