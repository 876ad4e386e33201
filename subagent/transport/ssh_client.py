"""A client's NETCONF channel over SSH, by key, to a server whose host key is known (RFC 6242)."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from backplane.addresses import resolving
from backplane.netconf.ssh_stream import SshStream, asyncssh


@asynccontextmanager
async def ssh_channel(
    address: tuple[str, int],
    user: str,
    keys: Sequence[asyncssh.SSHKey],
    host_key: asyncssh.SSHKey,
    seconds: float,
    **options: object,
) -> AsyncIterator[SshStream]:
    """`seconds` is for logging in, and again for opening the channel. `options` are asyncssh's."""
    try:
        with resolving(address[0]):
            async with asyncio.timeout(seconds):
                connection = await asyncssh.connect(
                    *address,
                    username=user,
                    client_keys=keys,
                    known_hosts=([host_key], [], []),
                    preferred_auth="publickey",
                    config=None,
                    agent_path=None,
                    **options,
                )
        try:
            async with asyncio.timeout(seconds):
                writer, reader, _ = await connection.open_session(subsystem="netconf", encoding=None)
            yield SshStream(reader, writer)
        finally:
            connection.abort()
    except (asyncssh.HostKeyNotVerifiable, asyncssh.PermissionDenied):
        raise  # the caller knows where the keys came from, and so what to advise
    except asyncssh.Error as error:
        raise ConnectionError(error.reason) from None
