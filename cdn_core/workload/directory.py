"""Lists the files of a directory that make up a catalog."""

import logging
import os
import unicodedata
from pathlib import Path

from cdn_core.errors import InputError

log = logging.getLogger(__name__)


def canonical_id(name: str) -> str:
    """Return an id with its accents composed, since macOS and Linux encode them differently."""
    return unicodedata.normalize("NFC", name)


def list_files(directory: Path) -> dict[str, Path]:
    """Map each id to its file, in sorted order.

    Hidden files, unreadable files and links that lead outside the directory are left out.
    """
    if not directory.is_dir():
        raise InputError(f"catalog.directory: {directory} is not a directory")
    root = directory.resolve()
    files: dict[str, Path] = {}
    for folder, folders, names in os.walk(root):
        folders[:] = [name for name in folders if not name.startswith(".")]
        for path in (Path(folder, name) for name in sorted(names) if not name.startswith(".")):
            name, target = path.relative_to(root).as_posix(), Path(os.path.realpath(path))
            if problem := _why_not(name, target, root):
                log.warning("left out of the catalog", extra={"file": ascii(name), "why": problem})
            else:
                files[name if canonical_id(name) in files else canonical_id(name)] = target
    if not files:
        raise InputError(f"catalog.directory: {directory} holds no files")
    return dict(sorted(files.items()))


def _why_not(name: str, target: Path, root: Path) -> str | None:
    """Return the reason why a file cannot be served, or None if it can."""
    if not target.is_relative_to(root):
        return "it links to something outside the directory"
    if not target.is_file() or not os.access(target, os.R_OK):
        return "it is not a readable file"
    if any("\ud800" <= character <= "\udfff" for character in name):
        return "its name is not UTF-8"
    return None
