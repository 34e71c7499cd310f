"""Choosing the folder in which compiled code is kept.

The first choice is the configured folder or the user's cache, and the second is a private folder
among the temporary files. Left to itself, Numba would fail where it cannot write, or fall back on a
folder in which it misses changes to the sources.
"""

import contextlib
import functools
import logging
import os
import shutil
import stat
import sys
import tempfile
from pathlib import Path

log = logging.getLogger(__name__)


def cache_folder(configured: str, version: str) -> Path | None:
    """Return a writable folder for this version of the sources, or None if there is none."""
    default = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    base = os.environ.get("XDG_CACHE_HOME") or default
    # Unlike Path's, this expanduser does not raise for a user who has no home.
    root = Path(configured or Path(os.path.expanduser(base), "edgecdn"))  # noqa: PTH111
    return _writable(root, version)


@functools.cache
def _writable(root: Path, version: str) -> Path | None:
    if not str(root).startswith("~") and _can_write(root / version):
        return root / version
    spare = _spare_root(root)
    if spare is None:
        return None
    # An image may hold compiled code on a read-only disk, which Numba would not even read.
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=spare) as draft:
        for source in () if (spare / version).exists() else (root / version).glob("*/*"):
            (folder := Path(draft, source.parent.name)).mkdir(exist_ok=True)
            shutil.copyfile(source, folder / source.name)
        Path(draft).rename(spare / version)
    return spare / version if _can_write(spare / version) else None


@functools.cache
def _spare_root(instead_of: Path) -> Path | None:
    """Return a temporary folder that only this user can write, or None, and warn in either case.

    Compiled code is run as it is found, so a folder that others can write is never used.
    """
    with contextlib.suppress(OSError):
        spare = Path(tempfile.gettempdir(), f"edgecdn-cache-{os.getuid()}")
        spare.mkdir(mode=0o700, exist_ok=True)
        found = spare.lstat()
        if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o77:
            log.warning("cannot write to %s, so compiled code is kept in %s", instead_of, spare)
            return spare
    log.warning(
        "cannot write to %s, so each start compiles anew; set XDG_CACHE_HOME to a writable folder",
        instead_of,
    )
    return None


def _can_write(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for each in (folder, *filter(Path.is_dir, folder.iterdir())):
            with tempfile.TemporaryFile(dir=each, buffering=0) as probe:
                probe.write(b"a full disk refuses this")
    except OSError:
        return False
    return True
