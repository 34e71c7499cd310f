"""A file that is being downloaded, and the journal from which a later run resumes it.

The bytes go to `FILE.edgecdn-part`, each at its final offset. The journal, `FILE.edgecdn-state`,
has a JSON object on each line:

    {"format": 1, "version": "…", "size": 20000000, "slice_size": 8000000}
    {"start": 0, "length": 1048576, "sha256": "…", "is_checked": false}

Each line after the first says how much of the slice at `start` has been written, and the last line
for a slice counts. Lines are only appended, and nothing is synced before the end. A later run
hashes the bytes again and keeps only those that match their line, so a crash at any moment costs
no more than the bytes that it has lost.
"""

import contextlib
import errno
import fcntl
import hashlib
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from cdn_core.errors import InputError
from cdn_core.scenario.units import spell_size

FORMAT = 1
_BLOCK_BYTES = 2**20
"""A slice's progress is noted after so many bytes, which is the most of it that a crash loses."""


class Identity(NamedTuple):
    """The bytes of two runs are joined only if all of this is the same."""

    version: str
    """It is empty if the server names no version, and then nothing is resumed."""
    size: int | None
    slice_size: int = 0


class Piece:
    """The first bytes of one slice, as far as they are in the partial file."""

    def __init__(self, start: int) -> None:
        self.start, self.is_checked = start, False
        self.clear()

    def clear(self) -> None:
        self.length, self.sha256 = 0, hashlib.sha256()


class PartialFile:
    """A context manager, which leaves its files behind only if they have something to resume."""

    def __init__(self, path: Path, *, may_replace: bool) -> None:
        self.path, self._may_replace = path, may_replace
        self.identity: Identity | None = None
        self._part = Path(f"{path}.edgecdn-part")
        self._state = Path(f"{path}.edgecdn-state")
        self._lines: dict[int, tuple[int, str, bool]] = {}

    def __enter__(self) -> "PartialFile":
        with self._writing(), contextlib.ExitStack() as opened:
            self._check_target()
            self._journal = _open(self._state, os.O_APPEND, opened)
            self._lock()
            self._read_journal()
            self._bytes = _open(self._part, 0, opened)
            self._opened = opened.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        with self._opened:
            if not self.is_resumable:
                self._part.unlink(missing_ok=True)
                self._state.unlink(missing_ok=True)

    @property
    def is_resumable(self) -> bool:
        return bool(self.identity and self.identity.version and self._lines)

    def begin(self, identity: Identity) -> None:
        """Drop what there is of any other version. Raises InputError if the rest cannot fit."""
        with self._writing():
            if identity != self.identity or not identity.version:
                self.identity, self._lines = identity, {}
                os.ftruncate(self._journal, 0)
                os.ftruncate(self._bytes, 0)
                self._append({"format": FORMAT, **identity._asdict()})
            needed = (identity.size or 0) - sum(line[0] for line in self._lines.values())
            disk = shutil.disk_usage(self._part)
        # Some network file systems state no size at all.
        if disk.total and needed > disk.free:
            raise InputError(
                f"cannot write {self.path}: it needs {spell_size(needed)} more,"
                f" and its disk has {spell_size(disk.free)} free"
            )

    def kept(self) -> Iterator[Piece]:
        """Read back what the journal lists, and yield the pieces that are still intact."""
        for start, (length, digest, is_checked) in sorted(self._lines.items()):
            piece = Piece(start)
            while block := os.pread(
                self._bytes, min(_BLOCK_BYTES, length - piece.length), start + piece.length
            ):
                piece.sha256.update(block)
                piece.length += len(block)
            if (piece.length, piece.sha256.hexdigest()) == (length, digest):
                piece.is_checked = is_checked
                yield piece

    def write(self, piece: Piece, data: bytes) -> None:
        """Add bytes to the end of a piece."""
        before, rest = piece.length, memoryview(data)
        with self._writing():
            while rest:
                written = os.pwrite(self._bytes, rest, piece.start + piece.length)
                piece.sha256.update(rest[:written])
                piece.length, rest = piece.length + written, rest[written:]
        if before // _BLOCK_BYTES != piece.length // _BLOCK_BYTES:
            self.note(piece)

    def note(self, piece: Piece) -> None:
        """Record a piece in the journal as it is now."""
        line = piece.length, piece.sha256.hexdigest(), piece.is_checked
        if line != self._lines.get(piece.start) and (piece.length or piece.start in self._lines):
            with self._writing():
                names = "start", "length", "sha256", "is_checked"
                self._append(dict(zip(names, (piece.start, *line), strict=True)))
            self._lines[piece.start] = line

    def finish(self, size: int) -> None:
        """Give the complete file its name, in one step."""
        with self._writing():
            os.ftruncate(self._bytes, size)
            os.fsync(self._bytes)
            if not self._may_replace:
                # Unlike a rename, a link fails if the name has been taken meanwhile.
                with contextlib.suppress(OSError):
                    os.link(self._part, self.path)
                    self._lines = {}
                    return
            self._check_target()
            self._part.replace(self.path)
            self._lines = {}

    def _check_target(self) -> None:
        if self.path.exists() and not self.path.is_file():
            raise InputError(f"{self.path} is not a regular file; name another with -o")
        if os.path.lexists(self.path) and not self._may_replace:
            raise InputError(
                f"{self.path} exists; replace it with --force, or name another with -o"
            )

    def _lock(self) -> None:
        try:
            fcntl.flock(self._journal, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # A run that has just ended may have removed the file that this one has opened.
            if os.fstat(self._journal).st_nlink:
                return
        except BlockingIOError:
            pass
        raise InputError(f"another edgecdn get is writing {self.path}")

    def _read_journal(self) -> None:
        with self._state.open("rb") as journal:
            head = _parsed(journal.readline())
            if isinstance(found := head.get("format"), int) and found > FORMAT:
                raise InputError(
                    f"{self._state} has format {found}, from a later edgecdn;"
                    " resume with that one, or remove the file"
                )
            match head:
                case {"version": str(name), "size": int() | None as size, "slice_size": int(cut)}:
                    self.identity = Identity(name, size, cut)
                case _:
                    return
            for line in journal:
                match _parsed(line):
                    case {
                        "start": int(start),
                        "length": int(length),
                        "sha256": str(digest),
                        "is_checked": bool(is_checked),
                    } if start >= 0 and 0 <= length <= (size or 0) - start:
                        self._lines[start] = length, digest, is_checked
        os.write(self._journal, b"\n")  # A crash may have cut the last line short.
        # A crash just after `finish` has linked the files leaves them as one, and a write to the
        # partial file would then change the finished one.
        if self._part.exists() and self._part.stat().st_nlink > 1:
            self._part.unlink()

    def _append(self, line: dict[str, Any]) -> None:
        os.write(self._journal, json.dumps(line).encode() + b"\n")

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            why = "its folder does not exist" if error.errno == errno.ENOENT else error.strerror
            raise InputError(f"cannot write {self.path}: {why}") from None


def _open(path: Path, flags: int, opened: contextlib.ExitStack) -> int:
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW | flags, 0o666)
    opened.callback(os.close, descriptor)
    return descriptor


def _parsed(line: bytes) -> dict[str, Any]:
    try:
        found = json.loads(line)
    except ValueError:
        return {}
    return found if isinstance(found, dict) else {}
