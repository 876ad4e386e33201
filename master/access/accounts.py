"""Who may log in: operators by key, password or certificate, and enrolled cards by key."""

from __future__ import annotations

import asyncio
import hashlib
import hmac
import os
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

from backplane.directory import NAME, Directory
from backplane.errors import RpcError, SetupError
from backplane.files import read_bytes, write_atomically
from backplane.netconf.names import CARD_LOGIN, KEY_RULE, KEY_TYPES, MIN_RSA_BITS
from backplane.netconf.ssh_stream import asyncssh
from backplane.storage.store import Store

if TYPE_CHECKING:
    from master.access.authority import Authority
    from master.access.certificates import Certificate

ADMIN = "admin"
MAX_CERTIFICATES = 32  # of one account
_SCRYPT = (2**14, 8, 1)  # n, r and p; they are stored with each hash
_VOUCHED = "vouched for since "


@dataclass(frozen=True)
class Account:
    """The stored credentials of a user or an enrolled card."""

    keys: tuple[str, ...] = ()
    password: str | None = None  # scrypt$n$r$p$salt$hash
    certificates: tuple[str, ...] = ()  # by fingerprint
    namesake_removed: float = 0.0  # when an earlier account of this name was removed


class LoginRefused(Exception):
    """The message is the cause, for the log."""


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


def _parsed_key(text: str) -> str:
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
    """Credentials, for the listeners. A credential is the public key or the hash that let someone in.

    For a certificate it is the fingerprint. For one that no account lists, but that a trusted authority
    vouches for, it is `_VOUCHED` followed by the time when the certificate became valid.
    """

    def __init__(self, store: Store, directory: Directory) -> None:
        self._store, self._directory = store, directory
        self.host_key = _key_pair(directory.host_key)
        self.public_host_key = _public(self.host_key)
        self._admin_key = _public(_key_pair(directory.admin_key))
        self._changing = asyncio.Lock()  # or a change could bring back what another has just removed
        self.listeners: list[Callable[[int], None]] = []

    @cached_property
    def authority(self) -> Authority:
        """Its files are made when it is first needed."""
        from master.access.authority import Authority

        return Authority(self._directory)

    def on_change(self, session: int) -> None:
        """After every change, with the session that made it, which is to get its reply."""
        for listener in self.listeners:
            listener(session)

    def get(self, login: str) -> Account | None:
        return self._store.fact(f"account/{login}", Account)

    def operators(self) -> list[dict[str, object]]:
        """As the output of `get-users`. The admin always has the key in the directory."""
        accounts = {ADMIN: Account(), **self._store.facts("account", Account)}
        accounts[ADMIN] = replace(accounts[ADMIN], keys=(self._admin_key, *accounts[ADMIN].keys))
        return [
            {
                "name": name,
                "key": [asyncssh.import_public_key(key).get_fingerprint() for key in dict.fromkeys(one.keys)],
                "password": one.password is not None,
                "certificate": list(dict.fromkeys(one.certificates)),
            }
            for name, one in sorted(accounts.items())
            if not name.startswith(CARD_LOGIN)
        ]

    def holds(self, login: str, credential: str) -> bool:
        if (login, credential) == (ADMIN, self._admin_key):
            return True
        account = self._existing_or_new(login) if login == ADMIN else self.get(login)
        if account is None:
            return False
        if credential.startswith(_VOUCHED):
            return float(credential.removeprefix(_VOUCHED)) >= account.namesake_removed
        return credential in (*account.keys, account.password, *account.certificates)

    def accept_key(self, login: str, key: asyncssh.SSHKey) -> str | None:
        return offered if self.holds(login, offered := _public(key)) else None

    def read_certificate(self, der: bytes) -> Certificate:
        from master.access.certificates import read_certificate

        return read_certificate(der, self.authority)

    def accept_certificate(self, certificate: Certificate) -> str:
        """One of our own must be listed in the account. Another authority is taken at its word."""
        user, vouched = certificate.user, f"{_VOUCHED}{certificate.valid_from}"
        if not NAME.fullmatch(user):
            raise LoginRefused("its certificate must have one common name, which is the user's")
        if time.time() > certificate.valid_until + 1:  # a connection may have outlasted it
            raise LoginRefused("its certificate has expired")
        if user == ADMIN and certificate.is_admins:
            return self._admin_key
        if self.holds(user, certificate.fingerprint):
            return certificate.fingerprint
        if user != ADMIN and self.get(user) is None:
            raise LoginRefused("its certificate is valid, but there is no such account")
        if certificate.is_ours:
            raise LoginRefused("its certificate was replaced, or is of an earlier account of that name")
        if not self.holds(user, vouched):
            raise LoginRefused("its certificate dates from before an account of that name was removed")
        return vouched

    def has_passwords(self) -> bool:
        return any(account.password for account in self._store.facts("account", Account).values())

    async def accept_password(self, login: str, password: str) -> str | None:
        stored = (self.get(login) or Account()).password
        # An unknown name takes as long as a wrong password.
        _, n, r, p, salt, _ = stored.split("$") if stored else ("", *map(str, _SCRYPT), "00", "")
        try:
            password = _prepared(password)
        except RpcError:
            return None
        hashed = await asyncio.to_thread(_hash, password, bytes.fromhex(salt), int(n), int(r), int(p))
        return stored if hmac.compare_digest(hashed, stored or "") else None

    async def set_user(
        self,
        name: str,
        keys: Sequence[str],
        password: str | None,
        session: int,
        certificates: Sequence[str] = (),
    ) -> None:
        from master.access.certificates import fingerprint_for

        if not keys and password is None and not certificates:
            message = "give a public key, a password or a certificate"
            raise RpcError("missing-element", message, info=[("bad-element", "public-key")])
        hashed = password and await asyncio.to_thread(_hash, _prepared(password), os.urandom(16), *_SCRYPT)
        async with self._changing:
            old = self._existing_or_new(name)
            account = replace(
                old,
                keys=tuple(map(_parsed_key, keys)) or old.keys,
                password=hashed or old.password,
                certificates=tuple(fingerprint_for(name, text) for text in certificates) or old.certificates,
            )
            await self._write(name, account, session)

    async def issue(self, name: str, request: str, days: int, keep: bool, session: int) -> tuple[str, str]:
        """A certificate for the user, who is made if need be, and the authority's. Both are in PEM."""
        from master.access.authority import pem
        from master.access.certificates import fingerprint

        try:
            authority = self.authority
        except SetupError as error:
            raise RpcError("operation-failed", str(error)) from None
        certificate = authority.issue(name, request, days)
        async with self._changing:
            old = self._existing_or_new(name)
            listed = (*(old.certificates if keep else ()), fingerprint(certificate))[-MAX_CERTIFICATES:]
            await self._write(name, replace(old, certificates=listed), session)
        return pem(certificate), pem(authority.certificate)

    def restoring(self, saved: Mapping[str, object]) -> dict[str, object]:
        """The facts that make the accounts those of a backup. Raises msgspec.ValidationError."""

        def of(kind: str) -> dict[str, object]:
            return {name: fact for name, fact in saved.items() if name.startswith(kind)}

        accounts = msgspec.convert(of("account/"), dict[str, Account])
        removed = msgspec.convert(of("removed-account/"), dict[str, float])
        facts: dict[str, object] = {n: max(t, self._store.fact(n, float) or t) for n, t in removed.items()}
        for login in self._store.facts("account", object):
            if f"account/{login}" not in accounts:
                facts |= _removal(login)
        return facts | accounts

    def _existing_or_new(self, name: str) -> Account:
        removed = self._store.fact(f"removed-account/{name}", float)
        return self.get(name) or Account(namesake_removed=removed or 0.0)

    async def enrol(self, card: str, key: str) -> None:
        await self._write(CARD_LOGIN + card, Account((_parsed_key(key),)), 0)

    async def remove(self, login: str, session: int) -> None:
        async with self._changing:
            await self._write(login, None, session)

    async def _write(self, login: str, account: Account | None, session: int) -> None:
        facts = (
            {f"account/{login}": account, f"removed-account/{login}": None} if account else _removal(login)
        )
        await self._store.write(facts=facts, on_stored=lambda: self.on_change(session))


def _removal(login: str) -> dict[str, object]:
    """The facts that remove an account. Its time is kept, so that no namesake inherits a certificate."""
    when = None if login.startswith(CARD_LOGIN) else time.time()
    return {f"account/{login}": None, f"removed-account/{login}": when}
