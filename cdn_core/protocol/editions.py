"""What a coordinator and a gateway say to each other about an origin."""

import functools
from typing import Annotated
from urllib.parse import unquote

from pydantic import BaseModel, ConfigDict, Field, StringConstraints

from cdn_core.protocol.ids import split_id
from cdn_core.protocol.labels import Fields
from cdn_core.protocol.messages import Name

FINDING_BYTES = "x-finding-bytes"
"""The answer to a `Look` is a `Finding` of this length, and then any body that passes through."""
NEWS_SECONDS = 1.0
"""The longest that a gateway keeps a coordinator waiting for news."""


class Edition(BaseModel):
    """A response that may be stored. Times are in seconds."""

    version: str
    size: int
    digest: str = ""
    head: str
    """Its header fields, packed."""
    age: float
    """When the origin was last asked."""
    lifetime: float
    grace: float = 0
    """How long after that it may stand in for an origin that fails."""


class Look(BaseModel):
    """A viewer's request that nothing fresh can answer."""

    region: Name
    catalog_version: str
    id: str
    method: str
    fields: Fields
    may_store: bool
    known: Edition | None = None


class Finding(BaseModel):
    """An edition, or else the head of a response that is for this viewer alone."""

    edition: Edition | None = None
    status: int = 200
    fields: Fields = []


class Report(BaseModel):
    id: str
    version: str
    digest: str | None
    """None if the origin no longer has this edition."""


class News(BaseModel):
    receipt: str
    """It is sent again until the coordinator asks for more with this."""
    origin_bytes: int = 0
    reports: list[Report] = []


class Purge(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        use_attribute_docstrings=True,
        json_schema_extra={"examples": [{"ids": ["index.html"], "prefixes": ["films/"]}]},
    )

    ids: list[Annotated[str, StringConstraints(max_length=4096)]] = []
    """Paths below `/content/`. One without a query stands for all its queries too."""
    prefixes: list[Annotated[str, StringConstraints(max_length=4096)]] = Field([], max_length=100)
    """The beginnings of such paths. `/` is everything."""

    def covers(self, content_id: str) -> bool:
        ids, prefixes = self._spellings
        return (
            content_id in ids or split_id(content_id)[0] in ids or content_id.startswith(prefixes)
        )

    @functools.cached_property
    def _spellings(self) -> tuple[frozenset[str], tuple[str, ...]]:
        return frozenset(_spelled(self.ids)), tuple(_spelled(self.prefixes))


def _spelled(names: list[str]) -> set[str]:
    """A name may be given as in a URL. To purge too much costs less than to miss one."""
    spellings = set()
    for name in {*names, *(name.removeprefix("/") for name in names)}:
        path, mark, query = name.partition("?")
        spellings |= {name, unquote(path) + mark + query.replace("?", "%3F")}
    return spellings
