"""Reaching a master: through its Unix socket, or by SSH with the card's key, checking the host key."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from backplane.addresses import join_address, split_address
from backplane.errors import SetupError
from backplane.netconf.channel import SocketStream, Stream
from backplane.netconf.names import CARD_LOGIN, DEFAULT_PORT
from subagent.enrolment import Enrolment

CONNECT_SECONDS = 10


class Rejected(Exception):
    """The master was reached, but it and this card do not accept each other."""


@dataclass(frozen=True)
class SocketAddress:
    path: Path

    def __str__(self) -> str:
        return str(self.path)

    def dial(self) -> AbstractAsyncContextManager[Stream]:
        return _socket(self.path)


@dataclass(frozen=True)
class SshAddress:
    host: str
    port: int
    enrolment: Enrolment

    def __str__(self) -> str:
        return join_address(self.host, self.port)

    def dial(self) -> AbstractAsyncContextManager[Stream]:
        return _ssh(self)


Address = SocketAddress | SshAddress


def parse_address(text: str, enrolment: Enrolment | None) -> Address:
    """A socket's path, or `HOST[:PORT]`."""
    if "/" in text or text.endswith(".sock"):
        return SocketAddress(Path(text.removeprefix("unix:")))
    found = split_address(text, DEFAULT_PORT)
    if found is None:
        raise SetupError(f"{text} is neither a socket's path nor HOST:PORT")
    if enrolment is None:
        raise SetupError(
            f"to reach {text}, run `cardcage enrol` at the master and pass its file as --enrolment"
        )
    return SshAddress(*found, enrolment)


@asynccontextmanager
async def _socket(path: Path) -> AsyncIterator[Stream]:
    async with asyncio.timeout(CONNECT_SECONDS):
        stream = SocketStream(*await asyncio.open_unix_connection(str(path)))
    try:
        yield stream
    finally:
        stream.close(flush=False)


@asynccontextmanager
async def _ssh(address: SshAddress) -> AsyncIterator[Stream]:
    # A card on the master's own host never needs SSH, which is slow to import.
    from backplane.netconf.ssh_stream import KEEPALIVE_MISSES, KEEPALIVE_SECONDS, SshStream, asyncssh

    enrolment = address.enrolment
    try:
        async with asyncio.timeout(CONNECT_SECONDS):
            connection = await asyncssh.connect(
                address.host,
                address.port,
                username=CARD_LOGIN + enrolment.name,
                client_keys=[asyncssh.import_private_key(enrolment.private_key)],
                known_hosts=([asyncssh.import_public_key(enrolment.host_key)], [], []),
                preferred_auth="publickey",
                config=None,
                agent_path=None,
                keepalive_interval=KEEPALIVE_SECONDS,
                keepalive_count_max=KEEPALIVE_MISSES,
            )
        try:
            async with asyncio.timeout(CONNECT_SECONDS):
                writer, reader, _ = await connection.open_session(subsystem="netconf", encoding=None)
            yield SshStream(reader, writer)
        finally:
            connection.abort()
    except asyncssh.KeyImportError:
        raise Rejected("a key in the enrolment file is damaged") from None
    except asyncssh.HostKeyNotVerifiable:
        raise Rejected("its host key is not the one in the enrolment file") from None
    except asyncssh.PermissionDenied:
        raise Rejected("it does not accept this card's key; enrol the card again") from None
    except asyncssh.Error as error:
        raise ConnectionError(error.reason) from None
