"""Reaching a master: through its Unix socket, or by SSH with the card's key, checking the host key."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from backplane.addresses import join_address, split_address
from backplane.errors import SetupError
from backplane.netconf.channel import SocketStream, Stream
from backplane.netconf.names import CARD_LOGIN, DEFAULT_PORT
from lfb.sm import Controller
from subagent.transport.enrolment import Enrolment

CONNECT_SECONDS = 10


class Rejected(Exception):
    """The master was reached, but it and this card do not accept each other."""


@dataclass(frozen=True)
class Login:
    """The name and keys that a card shows to a master over SSH."""

    name: str
    private_keys: Callable[[], Sequence[str]]


def ssh_address(address: str) -> tuple[str, int] | None:
    return None if address.startswith("/") else split_address(address, DEFAULT_PORT)


def controller_at(text: str, enrolments: Sequence[Enrolment]) -> Controller:
    """From a socket's path or `HOST[:PORT]` on the command line."""
    if "/" in text or text.endswith(".sock"):
        return Controller(str(Path(text.removeprefix("unix:")).resolve()))
    found = ssh_address(text)
    if found is None:
        raise SetupError(f"{text} is neither a socket's path nor HOST:PORT")
    if not enrolments:
        raise SetupError(
            f"to reach {text}, run `cardcage enrol` at the master and pass its file as --enrolment"
        )
    enrolment = next((one for one in enrolments if ssh_address(one.master) == found), enrolments[0])
    return Controller(join_address(*found), enrolment.host_key)


def dial(controller: Controller, login: Login) -> AbstractAsyncContextManager[Stream]:
    address = ssh_address(controller.address)
    return _ssh(address, controller.host_key, login) if address else _socket(controller.address)


@asynccontextmanager
async def _socket(path: str) -> AsyncIterator[Stream]:
    async with asyncio.timeout(CONNECT_SECONDS):
        stream = SocketStream(*await asyncio.open_unix_connection(path))
    try:
        yield stream
    finally:
        stream.close(flush=False)


@asynccontextmanager
async def _ssh(address: tuple[str, int], host_key: str, login: Login) -> AsyncIterator[Stream]:
    # A card on the master's own host never needs SSH, which is slow to import.
    from backplane.netconf.ssh_stream import asyncssh
    from subagent.transport.ssh_client import ssh_channel

    try:
        keys = [asyncssh.import_private_key(text) for text in login.private_keys()]
        trusted = asyncssh.import_public_key(host_key)
    except SetupError as error:
        raise Rejected(str(error)) from None
    except asyncssh.KeyImportError:
        raise Rejected("the card's key or the master's host key is damaged") from None
    try:
        async with ssh_channel(address, CARD_LOGIN + login.name, keys, trusted, CONNECT_SECONDS) as stream:
            yield stream
    except asyncssh.HostKeyNotVerifiable:
        raise Rejected("its host key is not the one that this card was given") from None
    except asyncssh.PermissionDenied:
        raise Rejected("it does not accept this card's key; enrol the card again") from None
