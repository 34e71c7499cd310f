"""Noticing that files were replaced while a service runs."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

from cdn_core.errors import InputError

log = logging.getLogger(__name__)

_POLL_SECONDS = 1.0


async def on_change(paths: Sequence[Path], reload: Callable[[], None]) -> NoReturn:
    """Call `reload` in a thread after each change. An InputError from `reload` is only logged.

    The files' bytes are compared, because a renewal may swap a link or keep a file's time.
    """
    seen: list[bytes] | None = []  # The files may have changed since the caller read them.
    while True:
        await asyncio.sleep(_POLL_SECONDS)
        if (now := await asyncio.to_thread(_read, paths)) != seen:
            seen = now
            try:
                await asyncio.to_thread(reload)
            except InputError as error:
                log.warning("the earlier file stays in use", extra={"why": str(error)})


def _read(paths: Sequence[Path]) -> list[bytes] | None:
    try:
        return [path.read_bytes() for path in paths]
    except OSError:
        return None
