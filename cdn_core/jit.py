"""Compiling with Numba. With NUMBA_DISABLE_JIT=1 the same code runs as plain Python."""

import functools
import hashlib
import inspect
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# Compiled code never allocates, so it can do without reference counts, which would otherwise
# cost two atomic operations for each array of the state at each call.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}


def inlined(function: F) -> F:
    """For a short function that compiled code calls."""
    return cast(F, register_jitable(forceinline=True, **_OPTIONS)(function))


def outlined(function: F) -> F:
    """For a long or rarely run function that compiled code calls."""
    return cast(F, register_jitable(**_OPTIONS)(function))


def compiled(function: F) -> F:
    """For a function that Python calls. It releases the GIL and is cached on disk."""
    if numba.config.DISABLE_JIT:
        return np.errstate(over="ignore")(function)
    configured = numba.config.CACHE_DIR
    version = _source_digest(Path(inspect.getfile(function)).parent)
    numba.config.CACHE_DIR = str(Path(configured or _user_cache()) / version)
    try:
        return cast(F, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    finally:
        numba.config.CACHE_DIR = configured


def _user_cache() -> Path:
    default = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    return Path(os.environ.get("XDG_CACHE_HOME") or default).expanduser() / "edgecdn"


@functools.cache
def _source_digest(package: Path) -> str:
    """Names the cache folder, since Numba misses a change in a function of another file.

    Compiled code may call only into its own package and the engine.
    """
    here = Path(__file__)
    digest = hashlib.sha256()
    for source in (here, *sorted(here.parent.glob("engine/*.py")), *sorted(package.glob("*.py"))):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]
