"""The secret that members of a cluster share."""

import contextlib
import hmac
import os
import secrets
import tempfile
from pathlib import Path

from cdn_core.errors import InputError


def state_directory() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or "~/.local/state").expanduser() / "edgecdn"


def token_path() -> Path:
    return Path(os.environ.get("EDGECDN_TOKEN_FILE") or state_directory() / "token")


def find_token() -> str:
    """Return EDGECDN_TOKEN, or else read the token file, which the first service creates."""
    token = os.environ.get("EDGECDN_TOKEN", "").strip()
    if not token:
        path = token_path()
        try:
            if not path.exists():
                _create(path)
            token = path.read_text(encoding="utf-8-sig", errors="replace").strip()
        except OSError as error:
            raise InputError(
                f"cannot use the token file {path}: {error.strerror}; set EDGECDN_TOKEN instead"
            ) from None
    if not (token and token.isascii() and token.isprintable()):
        raise InputError("the cluster token must be one line of printable ASCII")
    return token


def bearer(token: str) -> dict[str, str]:
    return {"Authorization": f"Bearer {token}"}


def is_authorized(header: str | None, token: str) -> bool:
    scheme, _, offered = (header or "").partition(" ")
    return scheme.lower() == "bearer" and hmac.compare_digest(offered.encode(), token.encode())


def _create(path: Path) -> None:
    """The file is linked only once it is whole, so services that start together read one token."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile("w", dir=path.parent) as draft:
        draft.write(secrets.token_urlsafe(32) + "\n")
        draft.flush()
        with contextlib.suppress(FileExistsError):
            os.link(draft.name, path)
