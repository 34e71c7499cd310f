"""The URL of a download, its credentials, and the file name that it suggests."""

import base64
import os
from typing import NamedTuple
from urllib.parse import unquote, unquote_to_bytes, urljoin, urlsplit

from yarl import URL

from cdn_core.errors import InputError

_LONGEST_NAME_BYTES = 230
"""File systems allow 255 bytes, and the names of the partial files are longer than the file's."""


class Address(NamedTuple):
    url: str
    """It has no user, password or fragment, so it can be shown."""
    authorization: str = ""

    @classmethod
    def parse(cls, text: str) -> "Address":
        """Raises InputError. The escapes in a path or a query stay as they are spelled."""
        try:
            parts = urlsplit(text.strip())
            if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
                raise ValueError
            user, has_user, host = parts.netloc.rpartition("@")
            origin = URL(f"{parts.scheme}://{host}")
            (origin.raw_host or "").encode("idna")
            target = _escaped((parts.path or "/") + "?" * bool(parts.query) + parts.query)
        except ValueError:
            shown = text.rpartition("@")[2]
            raise InputError(f"{shown!r} is not a URL like http://host:8000/content/ID") from None
        pair = base64.b64encode(unquote_to_bytes(_escaped(user) + ":" * (":" not in user)))
        return cls(f"{origin}{target}", f"Basic {pair.decode()}" if has_user else "")

    def redirected(self, location: str) -> "Address":
        """Where a redirect leads. The credentials stay with their scheme, host and port."""
        try:
            onward = Address.parse(urljoin(self.url, location))
        except ValueError:
            raise InputError(f"{self.shown} redirects to something that is no HTTP URL") from None
        is_same = urlsplit(onward.url)[:2] == urlsplit(self.url)[:2]
        return Address(onward.url, onward.authorization or self.authorization * is_same)

    @property
    def shown(self) -> str:
        """The URL for a message, without the query, which may be a signature or a ticket."""
        return self.url.partition("?")[0]

    def file_name(self) -> str:
        """The last segment of the path, unless that could name another folder or a hidden file."""
        name = unquote(urlsplit(self.url).path.rpartition("/")[2])
        is_plain = name.isprintable() and not {"/", "\\"} & {*name}
        is_short = 0 < len(name.encode()) <= _LONGEST_NAME_BYTES
        if not (is_plain and is_short) or name.startswith((".", "-")):
            raise InputError(f"{self.shown} does not end in a safe file name; give one with -o")
        return name


def _escaped(text: str) -> str:
    """Escape only the bytes that cannot be in a request, since each spelling has its own key."""
    return "".join(chr(b) if 32 < b < 127 else f"%{b:02X}" for b in os.fsencode(text))
