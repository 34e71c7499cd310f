"""Finds the files of a log in folders, in zip and tar archives, and under any compression.

Nothing is written to disk: each member of an archive is read as a stream.
"""

import contextlib
import re
import stat
import sys
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

from cdn_core.errors import InputError
from cdn_core.scenario.log_options import LogOptions
from cdn_core.traces.other_files import NotALogError, has_other_name, is_hidden, other_format
from cdn_core.traces.streams import BrokenFileError, Limits, Stream, damaged, decompressor_of

_DEEPEST = 6
"""The most layers of archives and compression. An archive can be made to contain itself."""
_ZIP_MARKS = (b"PK\x03\x04", b"PK\x05\x06")
_ZIP_ENTRY_MARK = b"PK\x01\x02"
_IN_A_WORKBOOK = {"[Content_Types].xml", "mimetype"}
_SHOWN_NAMES = 8
"""A note names this many of the files that were skipped, and counts the others."""


class LogFile(NamedTuple):
    """One file, with its decompressed bytes."""

    parts: tuple[str, ...]
    """The path that the user gave, and then the names that lead from there to this file."""
    stream: Stream
    limits: Limits

    @property
    def name(self) -> str:
        return _shown("/".join(self.parts))

    @property
    def is_member(self) -> bool:
        """Whether the file was found in a folder or an archive, and so may not be a log."""
        return len(self.parts) > 1


class Unpacker:
    """Hands each file to `read`, which raises `NotALogError` for a member that is to be skipped."""

    def __init__(
        self, options: LogOptions, notes: list[str], read: Callable[[LogFile], None]
    ) -> None:
        self._options, self._notes, self._read = options, notes, read
        self._seen: set[object] = set()
        self._skipped: list[str] = []

    def add(self, path: Path) -> None:
        is_piped = str(path) == "-"
        name = "standard input" if is_piped else str(path)
        with _naming(name):
            if not is_piped and _is(stat.S_ISDIR, path):
                self._folder(path, (name,))
            else:
                self._file(None if is_piped else path, (name,))
        if skipped := self._skipped:
            more = len(skipped) - _SHOWN_NAMES
            names = ", ".join(skipped[:_SHOWN_NAMES]) + f" and {more:,} more" * (more > 0)
            self._notes.append(f"Skipped in {_shown(name)}, as not being access logs: {names}.")
            skipped.clear()

    def _folder(self, folder: Path, parts: tuple[str, ...]) -> None:
        if self._is_repeated(folder, parts):
            return
        try:
            paths = sorted(folder.iterdir())
        except OSError as error:
            raise InputError(f"cannot read it: {error.strerror}") from None
        for path in paths:
            inner = (*parts, path.name)
            with self._member(inner, path.name):
                if is_hidden(path.name):
                    raise NotALogError
                if _is(stat.S_ISDIR, path):
                    self._folder(path, inner)
                elif _is(stat.S_ISREG, path) and not has_other_name([path.name]):
                    self._file(path, inner)
                else:
                    raise NotALogError

    def _file(self, path: Path | None, parts: tuple[str, ...]) -> None:
        if self._is_repeated(path, parts):
            return
        with contextlib.ExitStack() as cleanup:
            try:
                file = cleanup.enter_context(path.open("rb")) if path else sys.stdin.buffer
            except OSError as error:
                raise InputError(f"cannot read it: {error.strerror}") from None
            limits, on_disk = Limits(self._options), file if path and file.seekable() else None
            stream = Stream(file, self._notes, limits.count_stored, on_disk)
            self._unpack(LogFile(parts, stream, limits), depth=0)

    def _unpack(self, file: LogFile, depth: int) -> None:
        if depth > _DEEPEST:
            raise BrokenFileError(f"it is packed in over {_DEEPEST} layers")
        head = file.stream.peek(tarfile.BLOCKSIZE)
        if _is_tar(head):
            self._tar(file, depth + 1)
        elif decompress := decompressor_of(file.stream):
            stream = Stream(decompress(file.stream), self._notes, file.limits.count_expanded)
            self._unpack(file._replace(stream=stream), depth + 1)
        elif head.startswith(_ZIP_MARKS):
            self._zip(file, depth + 1)
        elif what := other_format(head):
            raise InputError(f"it is {what}")
        else:
            self._read(file)

    def _zip(self, file: LogFile, depth: int) -> None:
        try:
            archive = zipfile.ZipFile(file.stream.seekable())
        except _ZIP_FAULTS as error:
            raise damaged(f"it begins like a zip archive, but: {error}") from None
        if _IN_A_WORKBOOK & {*archive.namelist()}:
            raise NotALogError("it is a workbook or a document; save it as CSV")
        for member in archive.infolist():
            parts = (*file.parts, *_split(member.filename))
            is_folder = member.filename.endswith(("/", "\\"))
            # The library does not notice an entry that has swallowed the entries after it.
            fields = member.orig_filename.encode() + member.extra + member.comment
            if _ZIP_ENTRY_MARK in fields or (is_folder and member.file_size):
                raise damaged("the zip archive's list of files is corrupt")
            if is_folder:
                continue
            with self._member(parts, member.filename):
                if has_other_name(parts[1:]):
                    raise NotALogError
                with _opened(archive, member) as opened:
                    stream = Stream(opened, self._notes, file.limits.count_expanded)
                    self._unpack(LogFile(parts, stream, file.limits), depth)

    def _tar(self, file: LogFile, depth: int) -> None:
        source: Any = file.stream
        try:
            # Archives that were joined with `cat` have blocks of zeros between them.
            with tarfile.open(
                fileobj=source, mode="r|", tarinfo=_CheckedHeader, ignore_zeros=True, bufsize=2**16
            ) as archive:
                for member in archive:
                    if not member.isdir():
                        self._tar_member(archive, member, file, depth)
        except tarfile.TarError as error:
            raise damaged(error) from None

    def _tar_member(
        self, archive: tarfile.TarFile, member: tarfile.TarInfo, file: LogFile, depth: int
    ) -> None:
        parts = (*file.parts, *_split(member.name))
        with self._member(parts, member.name.removeprefix("./")):
            if not member.isfile() or has_other_name(parts[1:]):
                raise NotALogError
            if member.issparse():  # Its holes take no room in the archive.
                file.limits.count_expanded(member.size)
            stream = Stream(archive.extractfile(member), self._notes)
            self._unpack(LogFile(parts, stream, file.limits), depth)

    @contextlib.contextmanager
    def _member(self, parts: tuple[str, ...], name: str) -> Iterator[None]:
        with _naming(name):
            try:
                yield
            except NotALogError:
                self._skipped.append(_shown("/".join(parts[1:])))

    def _is_repeated(self, path: Path | None, parts: tuple[str, ...]) -> bool:
        """Record a file or a folder, and tell whether it was already read under any name."""
        identity: object = path
        with contextlib.suppress(OSError):
            if path and (status := path.stat()).st_ino:
                identity = status.st_dev, status.st_ino
        if is_repeated := identity in self._seen:
            self._notes.append(f"{_shown('/'.join(parts))} was given twice, and is read once.")
        self._seen.add(identity)
        return is_repeated


_ZIP_FAULTS = (zipfile.BadZipFile, NotImplementedError, OSError, ValueError, EOFError)


class _CheckedHeader(tarfile.TarInfo):
    """A tar header that reports damage. The library would skip the member in silence."""

    @classmethod
    def frombuf(cls, buf: bytes | bytearray, encoding: str, errors: str) -> Self:
        try:
            return super().frombuf(buf, encoding, errors)
        except tarfile.HeaderError as error:
            if any(buf):
                raise damaged(error) from None
            raise


def _is(kind: Callable[[int], bool], path: Path) -> bool:
    """Tell whether a path is of a kind. A link to nothing is of none."""
    try:
        return kind(path.stat().st_mode)
    except FileNotFoundError:
        return False
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None


def _is_tar(head: bytes) -> bool:
    with contextlib.suppress(tarfile.HeaderError):
        return bool(tarfile.TarInfo.frombuf(head, "utf-8", "replace"))
    return False


def _opened(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Any:
    if member.flag_bits & 1:
        raise InputError("it is encrypted; unpack the archive")
    try:
        return archive.open(member)
    except _ZIP_FAULTS as error:
        raise InputError(f"cannot read it: {error}; unpack the archive") from None


def _split(name: str) -> list[str]:
    return [part for part in re.split(r"[/\\]", name) if part not in ("", ".")] or [name]


def _shown(name: str) -> str:
    """Make a name printable. Bytes that the locale could not decode are taken as UTF-8."""
    text = name.encode(errors="surrogateescape").decode(errors="replace")
    return "".join(letter if letter.isprintable() else "?" for letter in text)


@contextlib.contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{_shown(name)}: {error}") from None
