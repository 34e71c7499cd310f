"""Choosing, among what is known of a web server's content, the response that fits a request."""

from collections.abc import Mapping
from typing import NamedTuple

from cdn_core import clock
from cdn_core.http_caching import variants
from cdn_core.http_caching.cache_keys import split_variant
from cdn_core.http_caching.rules import Rule
from cdn_core.protocol.data_center_link import StoredResponse
from cdn_core.recent import Recent
from coordinator.catalog.version_table import CachedEntry

_MOST_ORIGINS = 50_000
"""So many responses are kept for further values of Origin. Another costs the origin one byte."""


def candidate_keys(key: str, request: Mapping[str, str]) -> list[str]:
    """The keys of the encodings that a request accepts, the best first."""
    return [*(variants.compressed_key(key, each) for each in variants.codings_for(request)), key]


def age_of(response: StoredResponse, checked_at: float) -> float:
    return response.age + max(clock.wall() - checked_at, 0)


def fits(response: StoredResponse, rule: Rule, method: str, request: Mapping[str, str]) -> bool:
    """Whether only its age could keep a stored response from answering without the origin."""
    if rule.check_each or response.rule != rule.mark:
        return False
    if response.origin is not None and response.origin != request.get("origin", ""):
        return False
    wants_gzip = response.may_be_compressed and "gzip" in variants.codings_for(request)
    return not (wants_gzip and method == "GET")


class Known(NamedTuple):
    """A version, with the response that was learnt for a request's Origin if there is one."""

    entry: CachedEntry
    response: StoredResponse
    checked_at: float

    @property
    def age(self) -> float:
        return age_of(self.response, self.checked_at)


class Selector:
    def __init__(self, entries: Mapping[str, CachedEntry], most_contents: int) -> None:
        self._entries = entries
        self._varied = Recent[str, tuple[str, ...]](most_contents)
        """By key, the request fields that select among a content's variants."""
        self._by_origin = Recent[tuple[str, str], tuple[StoredResponse, float]](_MOST_ORIGINS)
        self._has_compressed = False
        for key in filter(lambda key: "#" in key, entries):
            self.note_stored(key)

    def select(self, key: str, request: Mapping[str, str]) -> Known | None:
        if self._varied:
            key = self.variant_key(key, request)
        for name in candidate_keys(key, request) if self._has_compressed else (key,):
            if (entry := self._entries.get(name)) is not None and not entry.is_outdated:
                break
        else:
            return None
        response = entry.response
        if response.origin is not None and (origin := request.get("origin", "")) != response.origin:
            other = self._by_origin.get((name, origin))
            if other and other[0].version == response.version:
                self._by_origin.move_to_end((name, origin))
                return Known(entry, *other)
        return Known(entry, response, entry.checked_at)

    def variant_key(self, key: str, request: Mapping[str, str]) -> str:
        return variants.variant_key(key, self._varied.get(key, ()), request)

    def note_stored(self, key: str) -> None:
        """The latest response says on which fields its content varies."""
        shared, selecting = split_variant(key)
        names = tuple(name for name, _ in selecting if name != variants.ACCEPT_ENCODING)
        self._has_compressed |= len(names) < len(selecting)
        if names:
            self._varied.note(shared, names)
        else:
            self._varied.pop(shared, None)

    def note_origin(self, known: Known) -> None:
        """Keep a response that the origin has sent for this version and a further Origin."""
        self._by_origin.note((known.entry.content.id, known.response.origin or ""), known[1:])
