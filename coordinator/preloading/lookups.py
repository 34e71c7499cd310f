"""Finding the version that an anonymous viewer of a path would get, or why no edge may store it."""

import asyncio
from collections.abc import Iterable
from urllib.parse import quote

from cdn_core.http_caching.errors import HttpError
from cdn_core.http_caching.storability import NotStored
from cdn_core.protocol.urls import CONTENT
from cdn_core.serving.delivery import Response
from cdn_core.web.request import Request
from coordinator.catalog.catalog import Catalog, Entry
from coordinator.data_center_client import DataCenterClient

_AT_ONCE = 8
"""So many paths are looked up at once. More would be quicker, and harder on the origin."""
_MOST_PROBLEMS = 5
"""The lookups of a list end once so many have failed."""
_FIELDS = [(b"range", b"bytes=0-0"), (b"cache-control", b"no-cache")]
"""For a range, the gateway tries a HEAD first, so a refused preload costs the origin no body. A
version that is known is revalidated, since a release may have replaced it just now."""
_PRINTABLE = "".join(map(chr, range(33, 127)))


def spelled_path(path: str) -> str:
    """A path as it follows `/content/` in a request."""
    return quote(path.removeprefix("/"), _PRINTABLE, errors="replace")


class Lookups:
    def __init__(self, catalog: Catalog, data_center: DataCenterClient) -> None:
        self._catalog, self._data_center = catalog, data_center

    async def find(self, spelled: str) -> Entry:
        """The catalog's own entry. Raises HttpError, with 503 if a later try may succeed."""
        shown, request = spelled.partition("?")[0], Request("GET", CONTENT + spelled, _FIELDS, "")
        try:
            lookup = self._data_center.lookup_for(request, spelled)
            _, found, why = await self._catalog.look_up(lookup)
        except HttpError as error:
            raise HttpError(
                422 if error.status < 500 else 502, f"{shown}: {error.reason}"
            ) from None
        if isinstance(found, Response):
            found.leg.source.close()
            if (status := found.head.status) >= 400:
                raise HttpError(
                    422 if status < 500 else 502, f"{shown}: the origin answers {status}"
                )
            status = 503 if why == NotStored.NO_LEADER else 422
            raise HttpError(status, f"{shown}: it may not be stored, for the reason `{why}`")
        if (entry := self._catalog.routable(found.content.id, found.version)) is None:
            raise HttpError(503, f"{shown}: it has just changed or been purged")
        return entry

    async def find_all(self, paths: Iterable[str]) -> dict[str, Entry]:
        """The entries by their paths, in order. Raises HttpError, which names some problems."""
        found: dict[str, Entry | None] = dict.fromkeys(paths)
        waiting, problems = iter(list(found)), list[HttpError]()

        async def work() -> None:
            while len(problems) < _MOST_PROBLEMS and (spelled := next(waiting, None)) is not None:
                try:
                    found[spelled] = await self.find(spelled)
                except HttpError as error:
                    problems.append(error)
                await asyncio.sleep(0)

        async with asyncio.TaskGroup() as workers:
            for _ in range(_AT_ONCE):
                workers.create_task(work())
        if problems:
            reasons = sorted(each.reason for each in problems[:_MOST_PROBLEMS])
            raise HttpError(min(each.status for each in problems), "; ".join(reasons))
        return {spelled: entry for spelled, entry in found.items() if entry}
