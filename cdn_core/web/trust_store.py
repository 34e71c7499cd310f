"""The certificate authorities that this process trusts: the system's and the operator's."""

import functools
import ssl
from pathlib import Path
from typing import NoReturn

from cdn_core.errors import InputError
from cdn_core.web.file_watcher import on_change

private: Path | None = None


def trust(authority: Path | None) -> None:
    """Trust the authorities in this file for every connection that is made from now on."""
    global private
    if authority is not None:
        _add(authority)
        private = authority


@functools.cache
def client_context() -> ssl.SSLContext:
    context = ssl.create_default_context()
    context.set_alpn_protocols(["http/1.1"])
    return context


def context_for(bundle: Path, setting: str) -> ssl.SSLContext:
    """A context that trusts this file and --tls-ca, and not the system. Errors name `setting`."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.set_alpn_protocols(["http/1.1"])
    _load(context, bundle, setting)
    if private is not None:
        _load(context, private, "--tls-ca")
    return context


async def keep_current(authority: Path) -> NoReturn:
    """Trust authorities as they are added to the file. A removed one stays trusted until exit."""
    await on_change([authority], functools.partial(_add, authority))


def refusal_in(error: BaseException | None) -> str | None:
    """Return why a certificate was refused, or None if the connection failed in another way."""
    while error is not None and not hasattr(error, "verify_message"):
        error = error.__cause__ or error.__context__
    return getattr(error, "verify_message", None)


def why_unreachable(error: BaseException) -> str:
    if (refusal := refusal_in(error)) is None:
        return str(error) or "no answer"
    is_unknown = "issuer" in refusal or "signed" in refusal
    cure = "; name its authority with --tls-ca" if is_unknown else ""
    return f"its certificate is refused: {refusal.rstrip('.')}{cure}"


def _add(authority: Path) -> None:
    _load(client_context(), authority, "--tls-ca")


def _load(context: ssl.SSLContext, authority: Path, setting: str) -> None:
    try:
        context.load_verify_locations(authority)
    except ssl.SSLError:
        raise InputError(f"{setting}: {authority} has no certificate in PEM form") from None
    except OSError as error:
        raise InputError(f"{setting}: cannot read {authority}: {error.strerror}") from None
