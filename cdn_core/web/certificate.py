"""A service's TLS certificate, which is read again when its files change."""

import contextlib
import ipaddress
import logging
import ssl
from pathlib import Path
from typing import Any, NoReturn

from cdn_core.errors import InputError
from cdn_core.web.file_watcher import on_change

log = logging.getLogger(__name__)


class Certificate:
    def __init__(self, chain: Path, key: Path | None) -> None:
        """If no `key` file is given, the private key is read from the chain's file."""
        self.chain, self.key = chain, key or chain
        self._current, self.names = self._load()
        # A failed load would leave a context half changed, so each renewal gets a new one.
        self.context = self._current
        self.context.sni_callback = self._present

    def covers(self, host: str) -> bool:
        with contextlib.suppress(ValueError):
            return str(ipaddress.ip_address(host)) in self.names
        return not {host.lower(), f"*.{host.lower().partition('.')[2]}"}.isdisjoint(self.names)

    async def keep_current(self) -> NoReturn:
        await on_change([self.chain, self.key], self._renew)

    def _renew(self) -> None:
        self._current, self.names = self._load()
        log.info("the certificate is loaded", extra={"names": self.names})

    def _present(self, connection: Any, name: str | None, context: object) -> None:
        connection.context = self._current

    def _load(self) -> tuple[ssl.SSLContext, list[str]]:
        def no_password() -> NoReturn:
            raise InputError(f"--tls-key: {self.key} needs a passphrase; give one that does not")

        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        context.set_alpn_protocols(["http/1.1"])
        for option, path in (("--tls-cert", self.chain), ("--tls-key", self.key)):
            try:
                text = path.read_bytes()
            except OSError as error:
                raise InputError(f"{option}: cannot read {path}: {error.strerror}") from None
            wanted = "CERTIFICATE" if option == "--tls-cert" else "PRIVATE KEY"
            if f"{wanted}-----".encode() not in text:
                raise InputError(f"{option}: {path} has no {wanted.lower()} in PEM form")
        try:
            context.load_cert_chain(self.chain, self.key, no_password)
            return context, _names_presented_by(context, self.chain)
        except ssl.SSLCertVerificationError as error:
            raise InputError(f"--tls-cert: {self.chain}: {error.verify_message}") from None
        except OSError as error:
            if "MISMATCH" in str(error) or "NO_CERTIFICATE_ASSIGNED" in str(error):
                raise InputError(f"--tls-key: {self.key} is not the key of {self.chain}") from None
            raise InputError(f"--tls-cert: cannot use {self.chain}: {error}") from None


def _names_presented_by(context: ssl.SSLContext, chain: Path) -> list[str]:
    """Return a certificate's names. An expired one, or one not meant for a server, is refused.

    A handshake in memory is the only way in which the standard library reads a certificate.
    """
    checker = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    checker.check_hostname = False
    checker.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    checker.load_verify_locations(chain)
    there, back = ssl.MemoryBIO(), ssl.MemoryBIO()
    client, server = checker.wrap_bio(back, there), context.wrap_bio(there, back, server_side=True)
    for side in (client, server) * 4:
        with contextlib.suppress(ssl.SSLWantReadError):
            side.do_handshake()
    presented: Any = client.getpeercert()
    return [
        name.lower() if kind == "DNS" else str(ipaddress.ip_address(name.strip()))
        for kind, name in presented.get("subjectAltName", ())
        if kind in ("DNS", "IP Address")
    ]
