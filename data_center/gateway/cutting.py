"""Which new versions are cut into slices, and which lookups ask for only the first slice.

Slices are downloaded at different times, so only a validator can show that they are of one version.
A large response that has none stays whole, and the log says why.
"""

import logging
import mimetypes
from pathlib import PurePosixPath
from typing import NamedTuple

from cdn_core import clock
from cdn_core.http_caching.fields import value_of
from cdn_core.http_caching.storability import is_anonymous
from cdn_core.http_caching.variants import is_compressible
from cdn_core.protocol.data_center_link import Lookup, Purge
from cdn_core.recent import Recent
from cdn_core.slices import slice_size_for
from data_center.gateway.origin_response import Reply
from data_center.gateway.versions import has_strong_etag, seconds_until_settled

log = logging.getLogger(__name__)

_MOST_PATHS = 4096
_NOTE_SECONDS = 600
"""For so long a path is spared what has failed for it. The origin may have been mended by then."""
_TYPES = mimetypes.MimeTypes().types_map[True]


class _Note(NamedTuple):
    key: str
    expires_at: float
    fault: str | None
    """How the origin has answered a range wrongly, if it has."""


class Cutting:
    def __init__(self) -> None:
        self._notes = Recent[str, _Note](_MOST_PATHS)
        """By path, the contents that are asked for without a range."""
        self._logged = Recent[tuple[str, str], None](_MOST_PATHS)

    def asks_for_first_slice(self, lookup: Lookup, offers_compression: bool) -> bool:
        """Whether a GET of everything should ask the origin for no more than a slice.

        Hanging up on a larger answer wastes what the origin has sent ahead. But an answer that must
        be passed on has to be asked for again, and many origins compress nothing under a range. So
        this guesses, and a wrong guess costs only a request or those bytes.
        """
        if not lookup.slice_size or self._note_on(lookup.spelled):
            return False
        if lookup.known:
            return lookup.known.slice_size > 0
        suffix = PurePosixPath(_path_of(lookup.spelled)).suffix.lower()
        may_be_text = not suffix or is_compressible(_TYPES.get(suffix, ""))
        return is_anonymous(lookup.fields) and not (offers_compression and may_be_text)

    def slice_size(self, lookup: Lookup, response: Reply) -> int:
        """Where a new version in this response is cut, or 0 if it is whole."""
        slice_size = slice_size_for(response.size or 0, lookup.slice_size)
        return 0 if not slice_size or self._why_whole(lookup, response) else slice_size

    def log_if_whole(self, lookup: Lookup, response: Reply) -> None:
        """Say once why a new version that is large enough to be cut is not."""
        is_large = slice_size_for(response.size or 0, lookup.slice_size)
        if is_large and (why := self._why_whole(lookup, response)):
            if (entry := (_path_of(lookup.spelled), why)) not in self._logged:
                log.warning("a large content is not cut", extra={"id": entry[0], "why": why})
            self._logged.note(entry, None)

    def avoid_ranges(self, key: str, spelled: str, fault: str | None = None) -> None:
        """Look this path up without a range for a while. After a fault, do not cut it either."""
        self._notes.note(_path_of(spelled), _Note(key, clock.monotonic() + _NOTE_SECONDS, fault))

    def purge(self, purge: Purge) -> None:
        for path in [path for path, note in self._notes.items() if purge.covers(note.key)]:
            del self._notes[path]

    def _note_on(self, spelled: str) -> _Note | None:
        note = self._notes.get(_path_of(spelled))
        return note if note and clock.monotonic() < note.expires_at else None

    def _why_whole(self, lookup: Lookup, response: Reply) -> str | None:
        fields = response.fields
        if (note := self._note_on(lookup.spelled)) and note.fault:
            return f"the origin {note.fault}"
        if not response.states_size:
            return "the origin states no length"
        if value_of(fields, "content-encoding") not in (None, "identity"):
            return "it is compressed, and the origin may not compress a range alike"
        if not (has_strong_etag(fields) or value_of(fields, "last-modified")):
            return "it has neither a strong ETag nor Last-Modified"
        if seconds_until_settled(fields):
            return "it changes every second, which its validators cannot show"
        return None


def _path_of(spelled: str) -> str:
    return spelled.partition("?")[0]
