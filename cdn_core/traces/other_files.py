"""Tells which files in a folder or an archive are not access logs, by their names or their text."""

import re
from collections.abc import Sequence

from cdn_core.errors import InputError
from cdn_core.text import detect_encoding

_COMPRESSED = r"(?:\.(?:gz|xz|zst|bz2))?"
_NAMES = (
    r"(?:read_?me|licen[cs]e|copying|notice|changelog|manifest|checksums?)(?:[._-].*)?",
    r"(?:md5|sha\d+|b2)sums?(?:\..*)?|.*\.(?:md5|sha\d*)(?:sums?)?|.*\.(?:sig|asc|crc)",
    rf".*\.(?:md|rst|html?|pdf|conf|toml|ya?ml|py|sh){_COMPRESSED}",
    r"(?:.*[._-])?errors?[._]log(?:[._-].*)?",
    r"thumbs\.db|desktop\.ini",
    r"_success|_(?:common_)?metadata|_(?:committed|started)_.*",  # Hadoop's and Spark's.
)
_OTHER_FILE = re.compile("|".join(_NAMES), re.IGNORECASE)
_HIDDEN = re.compile(r"\.[^.].*|__MACOSX|_delta_log|_temporary")
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "a workbook; save it as CSV",
    b"7z\xbc\xaf\x27\x1c": "a 7z archive; unpack it",
    b"Rar!\x1a\x07": "a RAR archive; unpack it",
    b"\x04\x22\x4d\x18": "compressed with LZ4; decompress it",
    b"ARROW1\0\0": "an Arrow file; export it as Parquet",
    b"Obj\x01": "an Avro file; export it as Parquet",
}

TIMESTAMP = r"\d\d:\d\d:\d\d|\d{4}-\d\d-\d\d|(?<![\w.])1\d{9}(?:\d{3}){0,3}(?!\w)"
_PATH_OR_CELLS = r"(?<![\w/])/[\w.~%-]|://|(?:[,;|\t].*){2}|^\S+(?: \S+){1,5}$"
_SEVERITY = r"\[(?:\w+:)?(?:emerg|alert|crit|error|warn|notice)\]"
"""How nginx and Apache mark the lines of their error logs."""


class NotALogError(InputError):
    """A file says itself that it is something other than an access log."""


def is_hidden(name: str) -> bool:
    """Tell whether a file or a folder is one that tools keep for themselves."""
    return bool(_HIDDEN.fullmatch(name))


def has_other_name(parts: Sequence[str]) -> bool:
    """Tell whether the path of a file, below its folder or archive, shows it to be no log."""
    return any(map(is_hidden, parts)) or bool(_OTHER_FILE.fullmatch(parts[-1]))


def other_format(head: bytes) -> str | None:
    """Describe a format that may hold a log but is not read, with what to do about it."""
    return next((what for mark, what in _OTHER_FORMATS.items() if head.startswith(mark)), None)


def resembles_a_log(head: bytes) -> bool:
    """Tell whether a file that cannot be read seems to be an access log all the same.

    Skipping such a file would leave out a part of the traffic.
    """
    text = head.decode(detect_encoding(head), "replace")
    if re.match(r"\s*[\[{]\s*[\[{\"]", text) and len(re.findall(TIMESTAMP, text)) > 3:
        return True
    lines = [line[:2000] for line in text.splitlines()[:100] if line.strip() and line[0] != "#"]
    records = [
        line
        for line in lines
        if re.search(TIMESTAMP, line)
        and re.search(_PATH_OR_CELLS, line)
        and not re.search(_SEVERITY, line)
    ]
    return len(records) > len(lines) / 2
