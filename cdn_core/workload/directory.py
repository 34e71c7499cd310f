"""Which files of a directory make up a catalog."""

import logging
import os
import unicodedata
from pathlib import Path

from cdn_core.errors import InputError

log = logging.getLogger(__name__)


def canonical_id(name: str) -> str:
    """macOS and Linux spell accents differently; ids use the composed form."""
    return unicodedata.normalize("NFC", name)


def list_files(directory: Path) -> dict[str, Path]:
    """Files by id, in sorted order. Hidden ones and links that lead outside are left out."""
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
    if not target.is_relative_to(root):
        return "it links to something outside the directory"
    if not target.is_file() or not os.access(target, os.R_OK):
        return "it is not a readable file"
    if any("\ud800" <= character <= "\udfff" for character in name):
        return "its name is not UTF-8"
    return None
