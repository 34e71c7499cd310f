"""An origin's header fields, as a viewer's ticket carries them: `VERSION~AGE~HEAD`.

So no replica stores any, and a revalidation renews them all without a word to the edges.
"""

import base64
import functools
import zlib
from collections.abc import Iterable

Fields = list[tuple[str, str]]
"""Names are in lower case, and values are bytes read as Latin-1."""


def pack(fields: Iterable[tuple[str, str]]) -> str:
    text = "\n".join(f"{name}:{value}" for name, value in fields).encode("latin-1")
    return base64.urlsafe_b64encode(zlib.compress(text, wbits=-15)).decode().rstrip("=")


@functools.lru_cache(maxsize=4096)
def unpack(head: str) -> tuple[tuple[str, str], ...]:
    text = zlib.decompress(base64.urlsafe_b64decode(head + "=="), wbits=-15).decode("latin-1")
    lines = (line.partition(":") for line in text.split("\n") if line)
    return tuple((name, value) for name, _, value in lines)


def label_of(version: str, age: float, head: str) -> str:
    return f"{version}~{int(age)}~{head}"


def version_in(label: str) -> str:
    return label.partition("~")[0]


def fields_in(label: str) -> Fields | None:
    """None if the label is a bare version, as for a copy or a content that has no origin."""
    if "~" not in label:
        return None
    _, age, head = label.split("~")
    return [*unpack(head), ("age", age)]
