"""How tickets and messages name a zone: by a short digest of its name.

A name may have any characters, and a number changes when the scenario's zones are reordered. A tag
fits in a URL, and means the same to the next leader.
"""

import hashlib

NO_TAG = ""
"""The tag of the viewers and the servers that are in no zone."""


def zone_tag(name: str) -> str:
    return hashlib.blake2b(name.encode(), digest_size=6).hexdigest() if name else NO_TAG


def joined_tags(viewer: str, reader: str) -> str:
    """Spell the zones of a route: its viewer's, and that of an edge that reads in its place."""
    return viewer if reader == viewer else f"{viewer}-{reader}"


def split_tags(zones: str) -> tuple[str, str]:
    """Return the viewer's tag and the reader's."""
    viewer, has_reader, reader = zones.partition("-")
    return viewer, reader if has_reader else viewer
