"""Call home (RFC 8071): the master dials its NETCONF clients, and is then the SSH or TLS server as usual."""

from __future__ import annotations

import asyncio
import errno
import logging
import os
import socket
import ssl
from collections.abc import Sequence
from contextlib import suppress

from backplane.addresses import resolving
from backplane.background import Background, set_within
from backplane.backoff import Backoff
from backplane.netconf.ssh_stream import KEEPALIVE_MISSES, asyncssh
from master.access.accounts import LoginRefused
from master.role import Role
from master.settings import Settings
from master.transport.calls import Call, CallState
from master.transport.listening import handshake_failure
from master.transport.netconf_tls import serve_connection
from master.transport.ssh import SshListener
from master.transport.tls import TlsAccess

log = logging.getLogger(__name__)

CONNECT_SECONDS = 10.0  # for each of a host's addresses
REDIAL_SECONDS = (0.5, 3.0)  # the first and the longest pause; ncclient listens for only 10 s
HANDOVER_SECONDS = 5.0
_REPLY_SECONDS = 0.2
_ROLE_SECONDS = 1.0  # a lease may run out with no one told


class CallHome:
    """Keeps a connection to each client for as long as this master is the active one."""

    def __init__(
        self, calls: Sequence[Call], settings: Settings, role: Role, ssh: SshListener, tls: TlsAccess | None
    ) -> None:
        self._calls, self._settings, self._role, self._ssh = calls, settings, role, ssh
        self._tls = tls and (tls, tls.context(certificate_required=True))
        self._following, self._calling = Background(), Background()
        self._following.start(self._follow_role())

    def close(self) -> None:
        self._following.cancel()
        self._calling.cancel()

    async def _follow_role(self) -> None:
        changed, role = asyncio.Event(), self._role
        role.on_change.append(changed.set)
        while True:
            changed.clear()
            if role.is_active and not self._calling:
                for call in self._calls:
                    self._calling.start(self._keep_calling(call))
            elif self._calling and not role.is_active:
                await self._leave()
                continue
            await set_within(changed, _ROLE_SECONDS if role.is_redundant else None)

    async def _leave(self) -> None:
        """A switchover may have come by one of the connections. It is answered once another is active."""
        with suppress(TimeoutError):
            async with asyncio.timeout(HANDOVER_SECONDS):
                while self._role.active is None:
                    await asyncio.sleep(_REPLY_SECONDS)
        await asyncio.sleep(_REPLY_SECONDS)
        if not self._role.is_active:
            self._calling.cancel()
            await self._calling.wait()

    async def _keep_calling(self, call: Call) -> None:
        backoff = Backoff(*REDIAL_SECONDS)
        try:
            while True:
                if self._role.is_active and not self._ssh.sessions.stopping:
                    why = await self._attempt(call)
                    if why != call.problem:
                        level = logging.INFO if call.user else logging.WARNING
                        log.log(level, "call home to %s: %s; will keep dialling", call.url, why)
                    if call.user:
                        backoff.reset()
                    call.become(CallState.WAITING)
                    call.problem = why
                await backoff.wait_after_failure()
        finally:
            call.become(CallState.STANDBY)
            call.problem = ""

    async def _attempt(self, call: Call) -> str:
        """Gives the reason for its end."""
        keep_alive = self._settings.call_home.keep_alive
        call.become(CallState.DIALLING)
        try:
            with resolving(call.host):
                connection = await _dial(call.host, call.port, keep_alive)
        except OSError as error:
            return f"cannot connect: {_cause(error)}"
        call.become(CallState.LOGGING_IN)
        try:
            if call.transport == "ssh":
                await self._ssh.serve_dialled(connection, keep_alive, call.logged_in)
            else:
                await self._serve_tls(connection, call)
        except ssl.SSLError as error:
            return handshake_failure(error)
        except LoginRefused as refusal:
            return f"the client was refused: {refusal}"
        except (OSError, asyncssh.Error) as error:
            return f"{'the connection was lost' if call.user else 'no one logged in'}: {_cause(error)}"
        except Exception:
            log.exception("call home to %s has failed", call.url)
            return "an internal error, which the log shows"
        return "the connection was closed"

    async def _serve_tls(self, connection: socket.socket, call: Call) -> None:
        assert self._tls
        (tls, context), loop, reader = self._tls, asyncio.get_running_loop(), asyncio.StreamReader()
        transport, protocol = await loop.connect_accepted_socket(
            lambda: asyncio.StreamReaderProtocol(reader),
            connection,
            ssl=context,
            ssl_handshake_timeout=self._settings.hello_timeout,
        )
        writer = asyncio.StreamWriter(transport, protocol, reader, loop)
        await serve_connection(tls, self._ssh.serve, reader, writer, call.logged_in)
        if lost := reader.exception():
            raise lost


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno) if error.errno > 0 else str(error.strerror)
    return str(error)[:200] or ("no answer in time" if isinstance(error, TimeoutError) else "it hung up")


async def _dial(host: str, port: int, keep_alive: int) -> socket.socket:
    loop, failure = asyncio.get_running_loop(), OSError("the host has no address")
    for family, kind, protocol, _, address in await loop.getaddrinfo(host, port, type=socket.SOCK_STREAM):
        try:
            return await _connect(socket.socket(family, kind, protocol), address, keep_alive)
        except OSError as error:
            failure = error
    raise failure


async def _connect(connection: socket.socket, address: tuple[object, ...], keep_alive: int) -> socket.socket:
    try:
        connection.setblocking(False)
        async with asyncio.timeout(CONNECT_SECONDS):
            await asyncio.get_running_loop().sock_connect(connection, address)
        if connection.getsockname() == connection.getpeername():  # TCP lets a free local port call itself
            raise OSError(errno.ECONNREFUSED, "")
        _probe(connection, keep_alive)
    except BaseException:
        connection.close()
        raise
    return connection


def _probe(connection: socket.socket, seconds: int) -> None:
    """TCP's keep-alives stand in for the heartbeats of RFC 6520, which OpenSSL does not have."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in (
        ("TCP_KEEPIDLE", seconds),
        ("TCP_KEEPINTVL", seconds),
        ("TCP_KEEPCNT", KEEPALIVE_MISSES),
        ("TCP_USER_TIMEOUT", (KEEPALIVE_MISSES + 1) * seconds * 1000),  # no probes go while data waits
    ):
        if hasattr(socket, name):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
