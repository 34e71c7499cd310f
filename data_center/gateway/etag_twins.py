"""The ETags that an origin's machines give to the same bytes. Only a digest can show that."""

from cdn_core.protocol.data_center_link import Purge
from cdn_core.recent import Recent

_MOST_CONTENTS, _MOST_ETAGS = 100_000, 8


class EtagTwins:
    """It keeps digests only for contents that have had a new ETag with the same size."""

    def __init__(self) -> None:
        self._digests = Recent[str, Recent[str, str]](_MOST_CONTENTS)
        """By key and ETag."""

    def suspect(self, key: str) -> None:
        if key not in self._digests:
            self._digests.note(key, Recent(_MOST_ETAGS))

    def note(self, key: str, etag: str | None, digest: str) -> None:
        if etag and digest and (digests := self._digests.get(key)) is not None:
            digests.note(etag, digest)

    def etags(self, key: str, etag: str | None, digest: str) -> list[str]:
        """This ETag, and the others of the same bytes. The digest may not be known yet."""
        if etag is None:
            return []
        if not (digests := self._digests.get(key)):
            return [etag]
        self._digests.move_to_end(key)
        digest = digest or digests.get(etag, "")
        return [etag, *(other for other in digests if other != etag and digests[other] == digest)]

    def purge(self, purge: Purge) -> None:
        for key in list(filter(purge.covers, self._digests)):
            del self._digests[key]
