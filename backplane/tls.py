"""TLS in which both ends show a certificate, for the protocols that have no security of their own."""

from __future__ import annotations

import ipaddress
import ssl
from pathlib import Path

import msgspec

from backplane.errors import SetupError


class Tls(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """PEM files: this end's certificate and key, and the authority that signs the other end's."""

    certificate: str
    key: str
    ca: str

    def relative_to(self, directory: Path) -> Tls:
        return Tls(*(str(directory / file) for file in (self.certificate, self.key, self.ca)))

    def context(self, *, server: bool) -> ssl.SSLContext:
        for file in (self.certificate, self.key, self.ca):
            if not Path(file).is_file():
                raise SetupError(f"cannot use {file} for TLS: there is no such file")
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
        context.verify_mode = ssl.CERT_REQUIRED
        try:
            context.load_cert_chain(self.certificate, self.key, password=b"")
            context.load_verify_locations(self.ca)
        except OSError as error:
            raise SetupError(
                f"cannot use {self.certificate}, {self.key} and {self.ca} for TLS: {error}"
            ) from None
        return context


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def is_permitted(host: str, tls: object, allow_plain: bool) -> bool:
    """Plain TCP is for loopback, unless it is asked for."""
    return bool(tls) or allow_plain or is_loopback(host)
