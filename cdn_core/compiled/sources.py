"""The digest of the sources, which names the folder of a function's compiled code.

Numba recompiles a function when the function's own file changes, but it misses a change in a
function or a constant from another file. So the digest covers the file and all the compiled code
that the file imports, directly or not. Only imports of the form `from x import y` at the top level
of a module are followed.
"""

import functools
import hashlib
import re
from pathlib import Path

_ROOT = Path(__file__).parents[2]
_COMPILED_PACKAGES = (
    "cdn_core/compiled",
    "cdn_core/engine",
    "cdn_core/policies",
    "edgecdn/simulator",
)
"""Every module in these folders counts as compiled code, however deeply it is nested."""
_IMPORT = re.compile(rb"^from ((?:cdn_core|edgecdn)[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@functools.cache
def digest_of(source: Path) -> str:
    """Return a digest of a module and of all the compiled code that it imports."""
    digest, pending, seen = hashlib.sha256(), [source], {source}
    for path in pending:
        digest.update(_text(path))
        pending += (new := [each for each in _imports(path) if each not in seen])
        seen.update(new)
    return digest.hexdigest()[:16]


@functools.cache
def _imports(source: Path) -> list[Path]:
    found = []
    for module, names in _IMPORT.findall(_text(source)):
        base = _ROOT.joinpath(*module.decode().split("."))
        found += [base, *(base / name for name in re.findall(r"\w+", names.decode()))]
    files = (path.with_suffix(".py") for path in dict.fromkeys(found))
    return [file for file in files if file.is_file() and _is_compiled(file)]


def _is_compiled(source: Path) -> bool:
    """Say whether compiled code may use the functions or the constants of this module."""
    is_in_package = any(source.is_relative_to(_ROOT / each) for each in _COMPILED_PACKAGES)
    return is_in_package or b"cdn_core.compiled" in _text(source)


@functools.cache
def _text(source: Path) -> bytes:
    return source.read_bytes()
