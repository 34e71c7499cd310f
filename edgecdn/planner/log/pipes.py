"""Saves a log that comes through a pipe, so that it can be read twice."""

import contextlib
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from cdn_core.errors import InputError

_CHUNK_BYTES = 2**20


def is_pipe(path: Path) -> bool:
    return str(path) == "-" or path.is_fifo() or path.is_char_device()


@contextlib.contextmanager
def as_files(paths: Sequence[Path], max_gigabytes: float) -> Iterator[list[Path]]:
    """Yield the paths with a temporary file for each pipe. Errors still name the pipe."""
    with contextlib.ExitStack() as cleanup:
        copies = {}
        for pipe in dict.fromkeys(filter(is_pipe, paths)):
            copies[pipe] = Path(cleanup.enter_context(tempfile.TemporaryDirectory()), "piped")
            _copy(pipe, copies[pipe], max_gigabytes)
        try:
            yield [copies.get(path, path) for path in paths]
        except InputError as error:
            text = str(error)
            for pipe, copy in copies.items():
                text = text.replace(str(copy), _name_of(pipe))
            raise InputError(text) from None


def _copy(pipe: Path, copy: Path, max_gigabytes: float) -> None:
    opened = contextlib.nullcontext(sys.stdin.buffer) if str(pipe) == "-" else pipe.open("rb")
    with opened as source, copy.open("wb") as target:
        while chunk := source.read(_CHUNK_BYTES):
            if target.tell() + len(chunk) > max_gigabytes * 1e9:
                raise InputError(
                    f"{_name_of(pipe)}: it has over {max_gigabytes:g} GB; raise max_gigabytes"
                )
            target.write(chunk)


def _name_of(pipe: Path) -> str:
    return "standard input" if str(pipe) == "-" else str(pipe)
