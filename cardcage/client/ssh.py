"""The command line's SSH login: checking the master's host key, and showing the user's key."""

from __future__ import annotations

import io
import os
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import paramiko
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization as form
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from ncclient.transport import AuthenticationError, SSHSession

from backplane.errors import SetupError
from backplane.files import read_bytes, read_text
from backplane.netconf.names import KEY_RULE

CONNECT_SECONDS = 10
_READ_BYTES = 1 << 18
_NIST_CURVES = ("secp256r1", "secp384r1", "secp521r1")


@dataclass(frozen=True)
class Login:
    """With no `host_key`, the master must be in ~/.ssh/known_hosts."""

    host: str
    port: int
    user: str
    key: Path | None
    host_key: Path | None
    password: str | None = field(default=None, repr=False)


class Transport(SSHSession):  # type: ignore[misc]
    """ncclient's SSH session, with the keys taken out of its hands.

    It asks for a known host key by its type, and for RSA that name means SHA-1, which paramiko has dropped.
    So it is told of none, and asks us about the one that the master shows.
    """

    def load_known_hosts(self, filename: str | None = None) -> None:
        pass

    def _transport_read(self) -> bytes:
        return bytes(self._channel.recv(_READ_BYTES))

    @property
    def host_key(self) -> str:
        """The one that the master has shown, in base64."""
        return str(self.transport.get_remote_server_key().get_base64())

    def log_in(self, login: Login) -> None:
        self._key = login.key and _private_key(login.key)
        trusted = [_host_key(login.host_key)] if login.host_key else _known_keys(login)
        self.connect(
            host=login.host,
            port=login.port,
            username=login.user,
            password=login.password,
            unknown_host_cb=lambda *_: self.host_key in trusted,
            timeout=CONNECT_SECONDS,
        )

    def _auth(self, user: str, password: str | None, *_: object) -> None:
        try:
            if self._key:
                self.transport.auth_publickey(user, self._key)
            else:
                self.transport.auth_password(user, password or "")
        except (paramiko.SSHException, EOFError) as error:
            raise AuthenticationError(str(error)) from None


def _private_key(file: Path) -> paramiko.PKey:
    """paramiko's own reader knows fewer formats than the master's, and fails on some sound keys."""
    data = read_bytes(file)
    for load in (form.load_ssh_private_key, form.load_pem_private_key, form.load_der_private_key):
        with suppress(ValueError, TypeError, UnsupportedAlgorithm):
            match key := load(data, None):
                case rsa.RSAPrivateKey():
                    return paramiko.RSAKey(key=key)
                case ec.EllipticCurvePrivateKey() if key.curve.name in _NIST_CURVES:
                    return paramiko.ECDSAKey(vals=(key, key.public_key()))
                case ed25519.Ed25519PrivateKey():
                    text = key.private_bytes(
                        form.Encoding.PEM, form.PrivateFormat.OpenSSH, form.NoEncryption()
                    )
                    return paramiko.Ed25519Key(file_obj=io.StringIO(text.decode()))
    raise SetupError(f"{file} is not an SSH private key without a passphrase; it must be {KEY_RULE}")


def _host_key(file: Path) -> str:
    words = read_text(file).split()
    if not (found := [word for word in words if word.startswith("AAAA")]) or "PRIVATE" in words:
        raise SetupError(f"{file} is not an SSH public key; give a copy of the master's host_key.pub")
    return found[0]


def _known_keys(login: Login) -> list[str]:
    known = paramiko.HostKeys()
    with suppress(OSError):
        known.load(os.path.expanduser("~/.ssh/known_hosts"))
    names = (login.host, f"[{login.host}]:{login.port}")
    return [key.get_base64() for name in names for key in (known.lookup(name) or {}).values()]
