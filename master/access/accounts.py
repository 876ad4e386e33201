"""Who may log in: operators by key or password, and enrolled cards by key."""

from __future__ import annotations

import asyncio
import hashlib
import hmac
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

from backplane.directory import Directory
from backplane.errors import RpcError, SetupError
from backplane.files import read_bytes, write_atomically
from backplane.netconf.names import CARD_LOGIN, KEY_RULE, KEY_TYPES, MIN_RSA_BITS
from backplane.netconf.ssh_stream import asyncssh
from backplane.storage.store import Store

ADMIN = "admin"
_SCRYPT = (2**14, 8, 1)  # n, r and p; they are stored with each hash


@dataclass(frozen=True)
class Account:
    """The stored credentials of a user or an enrolled card."""

    keys: tuple[str, ...] = ()
    password: str | None = None  # scrypt$n$r$p$salt$hash


def _hash(password: str, salt: bytes, n: int, r: int, p: int) -> str:
    digest = hashlib.scrypt(password.encode(), salt=salt, n=n, r=r, p=p, dklen=32)
    return f"scrypt${n}${r}${p}${salt.hex()}${digest.hex()}"


def _prepared(password: str) -> str:
    """As it will arrive at a login, where SSH normalises it (RFC 4252 section 8)."""
    with suppress(asyncssh.saslprep.SASLPrepError):
        if prepared := asyncssh.saslprep.saslprep(password):
            return prepared
    raise RpcError("invalid-value", "the password has characters that SSH does not allow in one")


def _public(key: asyncssh.SSHKey) -> str:
    return " ".join(key.export_public_key().decode().split()[:2])


def _checked(text: str) -> str:
    try:
        return _public(asyncssh.import_public_key(text))
    except ValueError:
        raise RpcError("invalid-value", "this is not an SSH public key") from None


def _key_pair(file: Path) -> asyncssh.SSHKey:
    """Made on the first start. One that the command line could not use is refused."""
    if not file.exists():
        write_atomically(file, asyncssh.generate_private_key("ssh-ed25519").export_private_key())
    try:
        key = asyncssh.import_private_key(read_bytes(file))
    except ValueError:
        raise SetupError(
            f"{file} is not an SSH private key; restore it, or remove it to get a new one"
        ) from None
    is_short = isinstance(key.pyca_key, RSAPrivateKey) and key.pyca_key.key_size < MIN_RSA_BITS
    if key.get_algorithm() not in KEY_TYPES or is_short:
        raise SetupError(f"{file} must be {KEY_RULE}; replace it, or remove it to get a new one")
    public, line = file.with_suffix(".pub"), f"{_public(key)}\n".encode()
    if not public.exists() or read_bytes(public) != line:
        write_atomically(public, line)
    return key


class Accounts:
    """Credentials, for the listeners. A credential is the public key or the hash that let someone in."""

    def __init__(self, store: Store, directory: Directory) -> None:
        self._store = store
        self.host_key = _key_pair(directory.host_key)
        self.public_host_key = _public(self.host_key)
        self._admin_key = _public(_key_pair(directory.admin_key))
        # Told of every change, with the session that made it, which is to get its reply.
        self.on_change: Callable[[int], None] = lambda session: None

    def get(self, login: str) -> Account | None:
        return self._store.fact(f"account/{login}", Account)

    def holds(self, login: str, credential: str) -> bool:
        account = self.get(login) or Account()
        return credential in (*account.keys, account.password) or (login, credential) == (
            ADMIN,
            self._admin_key,
        )

    def accept_key(self, login: str, key: asyncssh.SSHKey) -> str | None:
        return offered if self.holds(login, offered := _public(key)) else None

    def has_passwords(self) -> bool:
        return any(account.password for account in self._store.facts("account", Account).values())

    async def accept_password(self, login: str, password: str) -> str | None:
        stored = (self.get(login) or Account()).password
        # An unknown name takes as long as a wrong password.
        _, n, r, p, salt, _ = stored.split("$") if stored else ("", *map(str, _SCRYPT), "00", "")
        hashed = await asyncio.to_thread(_hash, password, bytes.fromhex(salt), int(n), int(r), int(p))
        return stored if hmac.compare_digest(hashed, stored or "") else None

    async def set_user(self, name: str, keys: Sequence[str], password: str | None, session: int) -> None:
        if not keys and password is None:
            raise RpcError(
                "missing-element", "give a public key or a password", info=[("bad-element", "public-key")]
            )
        hashed = password and await asyncio.to_thread(_hash, _prepared(password), os.urandom(16), *_SCRYPT)
        old = self.get(name) or Account()
        account = Account(tuple(map(_checked, keys)) or old.keys, hashed or old.password)
        await self._write(name, account, session)

    async def enrol(self, card: str, key: str) -> None:
        await self._write(CARD_LOGIN + card, Account((_checked(key),)), 0)

    async def remove(self, login: str, session: int) -> None:
        await self._write(login, None, session)

    async def _write(self, login: str, account: Account | None, session: int) -> None:
        await self._store.write(
            facts={f"account/{login}": account}, on_stored=lambda: self.on_change(session)
        )
