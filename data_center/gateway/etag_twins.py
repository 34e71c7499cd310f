"""The ETags that an origin's machines give to the same bytes. Only a digest can show that."""

from collections import OrderedDict

from cdn_core.protocol.data_center_link import Purge

_MOST_CONTENTS, _MOST_ETAGS = 100_000, 8


class EtagTwins:
    """It keeps digests only for contents that have had a new ETag with the same size."""

    def __init__(self) -> None:
        self._digests = OrderedDict[str, dict[str, str]]()
        """By key and ETag."""

    def suspect(self, key: str) -> None:
        self._digests.setdefault(key, {})
        if len(self._digests) > _MOST_CONTENTS:
            self._digests.popitem(last=False)

    def note(self, key: str, etag: str | None, digest: str) -> None:
        if etag and digest and (digests := self._digests.get(key)) is not None:
            digests.pop(etag, None)
            digests[etag] = digest
            if len(digests) > _MOST_ETAGS:
                del digests[next(iter(digests))]

    def etags(self, key: str, etag: str | None, digest: str) -> list[str]:
        """This ETag, and the others of the same bytes. The digest may not be known yet."""
        if etag is None:
            return []
        if digests := self._digests.get(key, {}):
            self._digests.move_to_end(key)
        digest = digest or digests.get(etag, "")
        return [etag, *(other for other in digests if other != etag and digests[other] == digest)]

    def purge(self, purge: Purge) -> None:
        for key in list(filter(purge.covers, self._digests)):
            del self._digests[key]
