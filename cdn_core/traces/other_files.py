"""Tells which files in a folder or an archive are not access logs, by their names or their text."""

import re
from collections.abc import Sequence

import polars as pl

from cdn_core.errors import InputError
from cdn_core.text import detect_encoding
from cdn_core.traces.dates import TIMESTAMP
from cdn_core.traces.roles.names import EXACT, rank

_COMPRESSED = r"(?:\.(?:gz|xz|zst|bz2))?"
_NAMES = (
    r"(?!.*[._]log)(?:read_?me|licen[cs]e|notice|changelog|manifest|checksums?)(?:[._-].*)?",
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

_PATH_OR_CELLS = r"(?<![\w/])/[\w.~%-]|://|(?:[,;|\t].*){2}|^\d\S*(?: \S+){1,5}$"
_ERROR_LINE = (
    r"(?:[\d/]+ [\d:]+|\[[^]]+\]) \[(?:\w*:)?(?:emerg|alert|crit|error|warn|notice|info)\]"
)
"""How nginx and Apache begin the lines of their error logs."""
_LOG_NAME = rf"^[^/].*(?:[._]log|\.(?:csv|tsv|jsonl?|parquet))(?:[.-][0-9-]+)?{_COMPRESSED}$"


class NotALogError(InputError):
    """A file is something other than an access log."""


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
    lines = _lines(head)
    count = sum(
        all(re.search(each, line) for each in (TIMESTAMP, _PATH_OR_CELLS)) for line in lines
    )
    return count > max(len(lines) / 2, 1)


def is_error_log(head: bytes) -> bool:
    lines = _lines(head)
    return sum(bool(re.match(_ERROR_LINE, line)) for line in lines) > len(lines) / 2


def check_records(records: pl.DataFrame, id_column: str, is_doubtful: bool) -> None:
    """Raise `NotALogError` if a member's first records are not requests, though they can be read.

    A text may quote a line of the log. A list of files has a time, a name and a size too, and so
    has a summary like a plan's JSON.
    `is_doubtful` says that the member does not resemble a log.
    """
    ids = records["id"].filter(records["dmy"].fill_null(records["mdy"]).is_not_null()).drop_nulls()
    if is_doubtful and len(ids) <= len(records) / 2:
        raise NotALogError
    if {"status", "method"} & {*records.columns} or ids.is_empty():
        return
    has_repeats, has_sizes = ids.n_unique() < len(ids), "size" in records
    if not has_repeats and ids.str.contains(_LOG_NAME).all():
        raise NotALogError
    is_named = bool(id_column) and not id_column.isdecimal()
    if len(records) == 1 and is_named and rank("id", id_column) not in range(EXACT):
        raise NotALogError
    are_urls = ids.str.contains(r"^/|://").all()
    if is_doubtful and not (has_repeats and is_named) and has_repeats + has_sizes + are_urls < 2:
        raise NotALogError


def _lines(head: bytes) -> list[str]:
    lines = head.decode(detect_encoding(head), "replace").splitlines()[:100]
    return [line[:2000] for line in lines if line.strip() and not line.startswith("#")]
