"""The SSH listener (RFC 6242 section 3). It offers the `netconf` subsystem and nothing else."""

from __future__ import annotations

import logging
import os
from collections.abc import Awaitable, Callable

from backplane.errors import SetupError
from backplane.netconf.channel import Stream
from backplane.netconf.names import CARD_LOGIN
from backplane.netconf.ssh_stream import KEEPALIVE_MISSES, KEEPALIVE_SECONDS, SshStream, asyncssh
from master.accounts import Accounts
from master.sessions import Peer
from master.settings import Settings

log = logging.getLogger(__name__)


class _Connection(asyncssh.SSHServer):
    def __init__(self, listener: SshListener) -> None:
        self._listener = listener
        self._accounts = listener.accounts

    def connection_made(self, conn: asyncssh.SSHServerConnection) -> None:
        self._connection = conn
        self._listener.connections.add(conn)
        if len(self._listener.connections) > self._listener.settings.max_sessions:
            conn.disconnect(asyncssh.DISC_TOO_MANY_CONNECTIONS, "too many connections")

    def connection_lost(self, exc: Exception | None) -> None:
        self._listener.connections.discard(self._connection)

    def auth_completed(self) -> None:
        # An idle operator's client may not be reading at all, so only TCP itself probes that one.
        if self._connection.get_extra_info("username").startswith(CARD_LOGIN):
            self._connection.set_keepalive(KEEPALIVE_SECONDS, KEEPALIVE_MISSES)

    def public_key_auth_supported(self) -> bool:
        return True

    def validate_public_key(self, username: str, key: asyncssh.SSHKey) -> bool:
        return self._accounts.accepts_key(username, key)

    def password_auth_supported(self) -> bool:
        return self._accounts.has_passwords()

    async def validate_password(self, username: str, password: str) -> bool:
        return await self._accounts.accepts_password(username, password)


class SshListener:
    def __init__(
        self, settings: Settings, accounts: Accounts, serve: Callable[[Peer, Stream], Awaitable[None]]
    ) -> None:
        self.settings = settings
        self.accounts = accounts
        self.connections: set[asyncssh.SSHServerConnection] = set()
        self._serve = serve

    async def listen(self) -> int:
        """Returns the port."""
        host, port = self.settings.host, self.settings.port
        try:
            self._acceptor = await asyncssh.listen(
                host,
                port,
                server_factory=lambda: _Connection(self),
                session_factory=self._session,
                server_host_keys=[self.accounts.host_key],
                login_timeout=self.settings.hello_timeout,
                encoding=None,
                line_editor=False,
                agent_forwarding=False,
                gss_host=None,
                compression_algs=None,
                config=None,
                reuse_address=True,
                backlog=1024,
            )
        except OSError as error:
            why = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or error
            raise SetupError(
                f"cannot listen on {host} port {port}: {why}; choose another with --port"
            ) from None
        return self._acceptor.get_port()

    async def _session(
        self,
        reader: asyncssh.SSHReader[bytes],
        writer: asyncssh.SSHWriter[bytes],
        errors: asyncssh.SSHWriter[bytes],
    ) -> None:
        channel = writer.channel
        assert isinstance(channel, asyncssh.SSHServerChannel)
        login, host = channel.get_extra_info("username"), channel.get_extra_info("peername")[0]
        if channel.get_subsystem() != "netconf":
            errors.write(b"This server has only the netconf subsystem: use ssh -s netconf.\r\n")
            channel.exit(1)
        elif not self.accounts.exists(login):  # removed since this connection logged in
            channel.exit(1)
        elif login.startswith(CARD_LOGIN):
            await self._serve(Peer(card=login.removeprefix(CARD_LOGIN), host=host), SshStream(reader, writer))
        else:
            await self._serve(Peer(user=login, host=host), SshStream(reader, writer))

    def close(self) -> None:
        self._acceptor.close()
        for connection in list(self.connections):
            connection.close()
